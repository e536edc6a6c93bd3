//! Where a file's contents came from, and what may be done to find that out.

use sensor_kernel::file::Inode;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CameFrom {
    /// Nothing has touched the file since the workload started.
    Start,
    /// The file has a new change time, and still the contents of this file of the image.
    Image(Inode),
    /// The file was made, or got other contents, after the start.
    Later,
    /// The file has a new change time, and has not been compared with the image's yet.
    Unknown,
}

impl CameFrom {
    /// Whether the file is known to have contents that the workload started with.
    pub fn is_original(self) -> bool {
        matches!(self, Self::Start | Self::Image(_))
    }

    /// Whether its attributes and its links are as they were at the start too.
    pub fn is_untouched(self) -> bool {
        self == Self::Start
    }
}

/// Whether the thread that asks may read files. The gate's responders and the observer must not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    Allowed,
    /// The answer comes from earlier comparisons, and is [`CameFrom::Unknown`] if there was none.
    Forbidden,
}
