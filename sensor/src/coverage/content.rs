//! What a file held when it was last looked at.

use std::{
    io::{self, Read as _},
    os::fd::BorrowedFd,
};

use sha2::Digest as _;

use crate::{
    incident::Sha256,
    kernel::file::{self, Attributes},
};

/// Larger files are not hashed.
pub const MAX_HASHED: u64 = 32 << 20;

#[derive(Clone, Debug)]
pub struct Content {
    pub size: u64,
    pub modified: i64,
    pub changed: i64,
    pub links: u32,
    pub sha256: Option<Box<Sha256>>,
}

impl Content {
    pub fn unread(file: &Attributes) -> Self {
        Self {
            size: file.size,
            modified: file.modified,
            changed: file.changed,
            links: file.links,
            sha256: None,
        }
    }

    /// With the hash of the whole file, unless it is too large, not regular or being written.
    pub fn read(fd: BorrowedFd<'_>) -> Option<Self> {
        let before = Self::unread(&file::attributes(fd).ok()?);
        let hash = || {
            let mut hash = sha2::Sha256::new();
            let read = io::copy(&mut file::read_regular(fd).ok()?.take(before.size + 1), &mut hash)
                .ok()?;
            let still = before.is_untouched(&Self::unread(&file::attributes(fd).ok()?));
            (still && read == before.size).then(|| Box::new(hash.finalize().into()))
        };
        Some(Self { sha256: (before.size <= MAX_HASHED).then(hash).flatten(), ..before })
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
