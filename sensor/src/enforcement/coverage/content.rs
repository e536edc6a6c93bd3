//! What a file contained when it was last looked at.

use std::{
    io::{self, Read as _},
    os::fd::BorrowedFd,
    sync::Arc,
};

use sensor_kernel::file::{self, Attributes};
use sha2::Digest as _;

use super::copies::{KeptCopy, MAX_COPIED, Room};
use crate::reporting::incident::Sha256;

/// Larger files are not hashed.
pub const MAX_HASHED: u64 = 32 << 20;
/// How often a small file is read while it is being touched. Editors set its mode right after a save.
const TRIES: usize = 3;

#[derive(Clone, Debug, PartialEq)]
pub struct Content {
    pub size: u64,
    pub modified: i64,
    pub changed: i64,
    pub links: u32,
    pub sha256: Option<Box<Sha256>>,
    pub copy: Option<Arc<KeptCopy>>,
    /// It has been written since, at a time when the watcher could not look.
    pub is_stale: bool,
}

impl Content {
    pub fn unread(file: &Attributes) -> Self {
        Self {
            size: file.size,
            modified: file.modified,
            changed: file.changed,
            links: file.links,
            sha256: None,
            copy: None,
            is_stale: false,
        }
    }

    /// With the hash of the whole file, unless it is too large, not regular or being written. With `room`,
    /// a copy is kept too if that can be.
    pub fn read(fd: BorrowedFd<'_>, room: Option<&Room>) -> Option<Self> {
        let look = || file::attributes(fd).ok().map(|it| Self::unread(&it));
        let mut before = look()?;
        for _ in 0..TRIES {
            let hashed = before.hashed(fd, room);
            let now = look()?;
            if before.is_untouched(&now) {
                return hashed.or(Some(before));
            }
            before = now;
            if before.size > MAX_COPIED {
                break;
            }
        }
        Some(before)
    }

    /// Whether the file has been touched meanwhile is for the caller to see.
    fn hashed(&self, fd: BorrowedFd<'_>, room: Option<&Room>) -> Option<Self> {
        if self.size > MAX_HASHED {
            return None;
        }
        let room = if self.size <= MAX_COPIED { room } else { None };
        let mut file = file::read_regular(fd).ok()?.take(self.size + 1);
        let mut hash = sha2::Sha256::new();
        let mut bytes = Vec::new();
        if room.is_some() {
            file.read_to_end(&mut bytes).ok()?;
            hash.update(&bytes);
        }
        let read = bytes.len() as u64 + io::copy(&mut file, &mut hash).ok()?;
        (read == self.size).then(|| Self {
            sha256: Some(Box::new(hash.finalize().into())),
            copy: room.and_then(|room| room.keep(&bytes)),
            ..self.clone()
        })
    }

    pub fn hash(&self) -> Option<Sha256> {
        self.sha256.as_deref().copied()
    }

    /// Whether nothing at all has happened to the file in between.
    pub fn is_untouched(&self, later: &Self) -> bool {
        (self.size, self.modified, self.changed) == (later.size, later.modified, later.changed)
    }

    /// Whether the bytes differ: by their hashes where both are known.
    pub fn differs(&self, later: &Self) -> bool {
        match (&self.sha256, &later.sha256) {
            (Some(before), Some(after)) => before != after,
            _ => (self.size, self.modified) != (later.size, later.modified),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd as _;

    use super::*;

    #[test]
    fn a_file_is_hashed_up_to_the_limit_and_only_measured_beyond() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for (size, is_hashed) in [(MAX_HASHED, true), (MAX_HASHED + 1, false), (1 << 40, false)] {
            file.as_file().set_len(size).unwrap();
            let content = Content::read(file.as_fd(), None).unwrap();
            assert_eq!((content.size, content.sha256.is_some()), (size, is_hashed));
        }
    }
}
