//! Knows a guarded file whatever name reaches it: by its inode, and by the symlinks that lead to it.

mod aliases;
mod files;
mod known_files;

pub use self::{
    aliases::Aliases,
    files::{Guarded, Identity, Names, OpenedFile, Pinned},
    known_files::KnownFiles,
};
