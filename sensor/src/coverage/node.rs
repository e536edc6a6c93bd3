//! What is known of one marked file or directory.

use std::{path::Path, sync::Arc};

use smallvec::SmallVec;

use super::content::Content;
use crate::{
    guard::{Identity, Names},
    kernel::file::Inode,
    marks::{Shape, Target, Wants},
    policy::Plan,
};

/// A name that a file got while it lay at the real path `origin`.
#[derive(Clone)]
pub struct Binding {
    pub origin: Arc<Path>,
    pub name: Arc<Path>,
}

/// A marked file or directory.
pub struct Node {
    pub target: Target,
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
    pub may_hold_unmarked: bool,
    /// Another file was known at its newest path when it was found there.
    pub replaced_another: bool,
}

impl Node {
    pub fn is_directory(&self) -> bool {
        self.target.shape == Shape::Directory
    }

    /// The place of its binding that is under the same rule as this one.
    pub fn binding_under_same_rule(&self, binding: &Binding, plan: &Plan) -> Option<usize> {
        let ruling_of = |binding: &Binding| {
            plan.ruling([&binding.name]).map(|(ruling, _)| std::ptr::from_ref(ruling))
        };
        let ruling = ruling_of(binding);
        self.bindings.iter().position(|known| ruling_of(known) == ruling)
    }

    /// Adds a name, unless it has one under that rule. It then goes by the one that it has now.
    pub fn bind(&mut self, binding: Binding, plan: &Plan) {
        let lies_at = |binding: &Binding| self.paths.contains(&binding.origin);
        match self.binding_under_same_rule(&binding, plan) {
            None => self.bindings.push(binding),
            Some(at) if lies_at(&binding) && !lies_at(&self.bindings[at]) => {
                self.bindings[at] = binding
            }
            Some(_) => {}
        }
    }

    pub fn names(&self) -> Names {
        self.bindings.iter().map(|binding| Arc::clone(&binding.name)).collect()
    }
}
