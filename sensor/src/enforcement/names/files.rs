//! How a guarded file is known, whatever name it is opened by.

use std::{
    os::fd::OwnedFd,
    path::{Path, PathBuf},
    sync::Arc,
};

use sensor_kernel::file::{Attributes, Handle};
use sensor_policy::Name;
use smallvec::SmallVec;

use crate::enforcement::provenance::Provenance;

/// The names that rules know a file by. They stay with it, wherever it is moved or linked.
pub type Names = SmallVec<[Name; 1]>;

/// What tells a file from a later one with its inode number.
#[derive(Clone, Copy, PartialEq)]
pub enum Identity {
    Handle(Handle),
    /// Where there are no handles, the birth time of a file that the workload made. That of an
    /// image's file is no use, as it changes at copy-up.
    Born(i64),
    Unknown,
}

impl Identity {
    pub fn new(handle: Option<Handle>, file: &Attributes, provenance: &Provenance) -> Self {
        let is_new = |born: &i64| !provenance.of_time(*born).is_untouched();
        let born = || file.born.filter(is_new).map_or(Self::Unknown, Self::Born);
        handle.map_or_else(born, Self::Handle)
    }

    pub fn fits(self, now: Self) -> bool {
        self == Self::Unknown || self == now
    }
}

#[derive(Clone)]
pub struct Guarded {
    pub identity: Identity,
    /// A change time that it has had. While it still has that, its identity need not be asked.
    pub changed: i64,
    pub names: Names,
}

/// A hard link in an image. Overlayfs gives each such link an inode of its own, which loses its
/// marks unless it is kept open, and its number when it is copied up.
pub struct Pinned {
    pub file: OwnedFd,
    /// Where it was found.
    pub path: Arc<Path>,
    pub names: Names,
}

/// An opened file, as the guard knows it.
pub struct OpenedFile {
    pub attributes: Attributes,
    pub identity: Identity,
    /// Empty if no rule covers it.
    pub names: Names,
    /// Set if it was not known by its inode, and so was looked up by this path.
    pub path: Option<PathBuf>,
}

impl OpenedFile {
    /// Whether no rule covers it and it is as it was when the workload started. Such a file is heard
    /// of only for its directory's or its mount's sake.
    pub fn can_be_ignored(&self, provenance: &Provenance) -> bool {
        self.names.is_empty() && provenance.of_time(self.attributes.changed).is_untouched()
    }
}
