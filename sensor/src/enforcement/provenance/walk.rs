//! Follows a path through its symlinks, one entry at a time.

use std::{
    ffi::OsString,
    os::fd::{AsFd as _, OwnedFd},
    path::{Path, PathBuf},
};

use rustix::fs::FileType;
use sensor_kernel::root;

/// The kernel's own limit.
const MAX_LINKS: usize = 40;

/// Why a walk has not reached the end of its path.
#[derive(Debug, PartialEq)]
pub enum Stop {
    Missing,
    /// Something is there, but it cannot be relied on.
    Untrusted,
}

/// Gives the real path that `path` leads to. `open` gets the real path of each entry on the way, and must not
/// follow a symlink there.
pub fn walk(
    path: &Path,
    mut open: impl FnMut(&Path) -> Result<(OwnedFd, FileType), Stop>,
) -> Result<PathBuf, Stop> {
    let parts = |path: &Path| Vec::from_iter(path.iter().rev().map(OsString::from));
    let mut ahead = parts(path);
    let mut real = PathBuf::from("/");
    let mut links = 0;
    while let Some(part) = ahead.pop() {
        if part == ".." {
            real.pop();
            continue;
        }
        real = real.join(part).components().collect();
        if let (link, FileType::Symlink) = open(&real)? {
            links += 1;
            if links > MAX_LINKS {
                return Err(Stop::Untrusted);
            }
            real.pop();
            ahead.extend(parts(&root::link_target(link.as_fd()).map_err(|_| Stop::Missing)?));
        }
    }
    Ok(real)
}
