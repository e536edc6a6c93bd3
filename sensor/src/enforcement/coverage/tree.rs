//! All that coverage asks of a workload's files and of the kernel's marks.

use std::{
    io,
    path::{Path, PathBuf},
};

use sensor_kernel::{
    file::{Attributes, Inode},
    permissions::Permissions,
    root::Entry,
};

use super::{content::Content, copies::Room};
use crate::enforcement::{
    marks::{Target, Wants},
    names::Identity,
};

/// An opened file or directory, identified.
pub struct Found<File> {
    pub file: File,
    pub attributes: Attributes,
    /// It lies on a view of the kernel, such as /proc, which has no files to guard.
    pub is_virtual: bool,
    pub identity: Identity,
    pub target: Target,
}

/// Paths are real ones: one that passes through a symlink is not found.
pub trait Tree {
    /// Names a file, and does not open it.
    type File;

    fn find(&mut self, path: &Path) -> io::Result<Found<Self::File>>;

    /// What lies at a path. It is cheaper than [`find`](Self::find).
    fn peek(&self, path: &Path) -> Option<(Self::File, Attributes)>;

    /// With symlinks followed.
    fn leads_to_directory(&self, path: &Path) -> bool;

    /// Whether nothing of this kind has this name, which may pass through symlinks. The kind is as in `st_mode`.
    fn lacks(&self, name: &Path, kind: u32) -> bool;

    fn entries(&self, directory: &Self::File) -> io::Result<Box<dyn Iterator<Item = Entry>>>;

    fn link_target(&self, link: &Self::File) -> io::Result<PathBuf>;

    /// With `room`, a copy is kept too if that can be.
    fn content(&self, file: &Self::File, room: Option<&Room>) -> Option<Content>;

    fn permissions(&self, file: &Self::File, attributes: &Attributes) -> Permissions;

    /// Whether it lies on an overlay that is this workload's root, and nobody else's.
    fn is_on_own_overlay(&self, inode: Inode) -> bool;

    /// Adds to what is heard of a target.
    fn mark(&mut self, target: Target, wants: Wants, file: &Self::File) -> io::Result<()>;

    /// Takes away all but `kept`. `ways` lead to the target; there are none if it is gone.
    fn unmark(&self, target: Target, kept: Wants, ways: &[&Self::File]);

    /// Stops the mount-wide mark from telling of closes in a directory that tells of them itself.
    fn ignore_closes_in(&self, directory: &Self::File);

    /// Hears again of a file that may have been ignored under another name.
    fn unignore_file(&self, path: &Path);

    /// Has the mount-wide gate hear of opens in every directory again.
    fn unignore_directories(&self);
}
