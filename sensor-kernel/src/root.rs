//! A container's root directory, through which paths are opened without ever leaving it.

use std::{
    ffi::OsString,
    io,
    os::{
        fd::{AsFd as _, BorrowedFd, OwnedFd},
        unix::ffi::OsStringExt as _,
    },
    path::{Path, PathBuf},
};

use rustix::{
    fs::{Dir, FileType, Mode, OFlags, ResolveFlags},
    io::Errno,
};

use crate::{descriptors::spare, file};

/// Descriptors here are `O_PATH`: they open nothing, so they raise no event and wake no device.
#[derive(Debug)]
pub struct Root(OwnedFd);

impl Root {
    pub fn new(path: &Path) -> io::Result<Self> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        spare(rustix::fs::open(path, flags, Mode::empty())?).map(Self)
    }

    pub fn try_clone(&self) -> io::Result<Self> {
        spare(self.0.try_clone()?).map(Self)
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }

    /// Opens what lies at `path` itself, a symlink included, and fails if one is on the way.
    pub fn open(&self, path: &Path) -> io::Result<OwnedFd> {
        self.open_with(path, OFlags::NOFOLLOW, ResolveFlags::NO_SYMLINKS)
    }

    /// The attributes of what [`open`](Self::open) would open. It may use the gate's own descriptors.
    pub fn look_at(&self, path: &Path) -> io::Result<file::Attributes> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let how = ResolveFlags::NO_SYMLINKS | ResolveFlags::IN_ROOT;
        file::attributes(rustix::fs::openat2(&self.0, path, flags, Mode::empty(), how)?.as_fd())
    }

    /// Opens what `path` leads to, with symlinks resolved as the container would.
    pub fn resolve(&self, path: &Path) -> io::Result<OwnedFd> {
        self.open_with(path, OFlags::empty(), ResolveFlags::NO_MAGICLINKS)
    }

    /// As [`resolve`](Self::resolve), but a symlink at the end is itself opened.
    pub fn resolve_entry(&self, path: &Path) -> io::Result<OwnedFd> {
        self.open_with(path, OFlags::NOFOLLOW, ResolveFlags::NO_MAGICLINKS)
    }

    /// The path without symlinks that `path` leads to.
    pub fn real_path(&self, path: &Path) -> Option<PathBuf> {
        let found = self.resolve(path).ok()?;
        file::opened_path(found.as_fd(), &file::attributes(found.as_fd()).ok()?)
    }

    fn open_with(&self, path: &Path, flags: OFlags, how: ResolveFlags) -> io::Result<OwnedFd> {
        let flags = flags | OFlags::PATH | OFlags::CLOEXEC;
        let how = how | ResolveFlags::IN_ROOT;
        // A rename anywhere on the machine makes a walk through `..` ask to be repeated.
        let mut tries =
            (0..64).map(|_| rustix::fs::openat2(&self.0, path, flags, Mode::empty(), how));
        spare(
            tries
                .find(|result| !matches!(result, Err(Errno::AGAIN)))
                .unwrap_or(Err(Errno::AGAIN))?,
        )
    }
}

impl From<OwnedFd> for Root {
    fn from(directory: OwnedFd) -> Self {
        Self(directory)
    }
}

pub struct Entry {
    pub name: OsString,
    /// `Unknown` on file systems that do not say.
    pub kind: FileType,
    pub inode: u64,
}

/// The entries of a directory, without `.` and `..`, read as they are asked for.
pub fn entries(directory: BorrowedFd<'_>) -> io::Result<impl Iterator<Item = Entry> + use<>> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let listing = Dir::new(spare(rustix::fs::openat(directory, c".", flags, Mode::empty())?)?)?;
    Ok(listing.map_while(Result::ok).filter_map(|entry| {
        let name = entry.file_name().to_bytes();
        (name != b"." && name != b"..").then(|| Entry {
            name: OsString::from_vec(name.to_vec()),
            kind: entry.file_type(),
            inode: entry.ino(),
        })
    }))
}

/// What a symlink contains.
pub fn link_target(link: BorrowedFd<'_>) -> io::Result<PathBuf> {
    Ok(OsString::from_vec(rustix::fs::readlinkat(link, c"", Vec::new())?.into_bytes()).into())
}
