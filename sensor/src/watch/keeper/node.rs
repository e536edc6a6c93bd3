//! What a keeper knows of one file or directory.

use std::{os::fd::OwnedFd, path::Path, sync::Arc};

use smallvec::SmallVec;

use super::content::Content;
use crate::{
    kernel::file::{Attributes, FileSystem, Inode},
    policy::Plan,
    watch::{
        guard::{Identity, Names},
        marks::{Shape, Spot, Wants},
    },
};

/// A name that a file got while it lay at the real path `origin`.
#[derive(Clone)]
pub struct Binding {
    pub origin: Arc<Path>,
    pub name: Arc<Path>,
}

/// A marked file or directory.
pub struct Node {
    pub spot: Spot,
    pub wants: Wants,
    pub inode: Inode,
    pub identity: Identity,
    /// Its real paths, as far as they are known.
    pub paths: SmallVec<[Arc<Path>; 1]>,
    /// Empty for a directory.
    pub bindings: SmallVec<[Binding; 1]>,
    pub content: Content,
    /// It is a directory whose files may lack marks: it has gained an entry since the workload
    /// started, or holds a hard link of the image.
    pub stirred: bool,
    /// Another file was known at its newest path when it was found there.
    pub ousted_another: bool,
}

impl Node {
    pub fn is_directory(&self) -> bool {
        self.spot.shape == Shape::Directory
    }

    /// The place of its binding that is under the same rule as this one.
    pub fn rival_of(&self, binding: &Binding, plan: &Plan) -> Option<usize> {
        let ruling_of = |binding: &Binding| {
            plan.ruling([&binding.name]).map(|(ruling, _)| std::ptr::from_ref(ruling))
        };
        let ruling = ruling_of(binding);
        self.bindings.iter().position(|known| ruling_of(known) == ruling)
    }

    pub fn names(&self) -> Names {
        self.bindings.iter().map(|binding| Arc::clone(&binding.name)).collect()
    }
}

/// An opened file or directory, identified.
pub struct Found {
    pub fd: OwnedFd,
    pub attributes: Attributes,
    pub file_system: FileSystem,
    pub identity: Identity,
    pub spot: Spot,
}
