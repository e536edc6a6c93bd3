//! What is known of one marked file or directory.

use std::{
    ops::{Deref, DerefMut},
    path::Path,
    sync::Arc,
};

use sensor_kernel::{
    file::{FileId, Inode},
    permissions::Permissions,
};
use sensor_policy::{Name, Plan, RuleNumber};
use smallvec::SmallVec;

use super::content::Content;
use crate::{
    enforcement::{
        marks::{Shape, Target, Wants},
        names::{Identity, Names},
    },
    reporting::incident::FileState,
};

/// A name that a file got while it lay at the real path `origin`.
#[derive(Clone, PartialEq)]
pub struct Binding {
    pub origin: Arc<Path>,
    pub name: Name,
}

impl Binding {
    /// Whether the same rules decide under both names.
    pub fn is_like(&self, other: &Self, plan: &Plan) -> bool {
        let rulings = |binding: &Self| plan.rulings_of(&binding.name).map(std::ptr::from_ref);
        self.name.is_second == other.name.is_second && rulings(self).eq(rulings(other))
    }
}

/// A marked file or directory.
pub struct Node {
    pub target: Target,
    pub inode: Inode,
    pub identity: Identity,
    pub details: Arc<Details>,
}

/// Those of an image's file are the same in each container, so the containers share them. They are
/// reached through the node, which takes a copy of its own before it changes any.
#[derive(Clone, PartialEq)]
pub struct Details {
    pub wants: Wants,
    /// Its real paths, as far as they are known.
    pub paths: SmallVec<[Arc<Path>; 1]>,
    /// Empty for a directory.
    pub bindings: SmallVec<[Binding; 1]>,
    pub content: Content,
    /// The `block_access` rule that covers it, or did at an earlier path.
    pub secret_under: Option<RuleNumber>,
    /// Only the events of attributes renew them, so that each finds what was before it.
    pub permissions: Permissions,
    /// Its change time when those were read. `None` if they have changed while it could not be found.
    pub permissions_seen: Option<i64>,
    /// It is a directory whose files may lack marks: it has gained an entry since the workload
    /// started, or contains a hard link of the image.
    pub may_have_unmarked: bool,
    /// The file that was known at its newest path when it was found there. A scan can come upon a
    /// renamed file before the events that tell of it.
    pub replaced: Option<FileId>,
    /// It has lost its last path before an event told of that. So the events that are still to come
    /// happened at that path.
    pub lost_path_early: bool,
}

/// A symlink that rules care for. It takes no mark, and its directory tells of it.
pub struct Link {
    pub target: Arc<Path>,
    pub permissions: Permissions,
}

impl Link {
    pub fn state(&self) -> FileState {
        FileState {
            permissions: Some(self.permissions.clone()),
            link_target: Some(Arc::clone(&self.target)),
            ..FileState::default()
        }
    }
}

impl Deref for Node {
    type Target = Details;

    fn deref(&self) -> &Details {
        &self.details
    }
}

impl DerefMut for Node {
    fn deref_mut(&mut self) -> &mut Details {
        Arc::make_mut(&mut self.details)
    }
}

impl Node {
    /// What it was like at the last look.
    pub fn state(&self) -> FileState {
        self.state_with(&self.content)
    }

    pub fn state_with(&self, content: &Content) -> FileState {
        FileState {
            permissions: Some(self.permissions.clone()),
            size: (!self.is_directory() && !content.is_stale).then_some(content.size),
            sha256: content.hash(),
            link_target: None,
            text: content.copy.as_ref().map(|copy| Arc::clone(&copy.text)),
            is_secret: self.secret_under.is_some(),
        }
    }

    /// Whether a copy of it is kept, for diffs.
    pub fn needs_copy(&self, plan: &Plan) -> bool {
        self.secret_under.is_none() && plan.keeps_copy(&self.names())
    }

    pub fn is_directory(&self) -> bool {
        self.target.shape == Shape::Directory
    }

    /// The place of its binding that is under the same rules as this one.
    pub fn binding_under_same_rule(&self, binding: &Binding, plan: &Plan) -> Option<usize> {
        self.bindings.iter().position(|known| known.is_like(binding, plan))
    }

    /// Adds a name, unless it has one under that rule. It then goes by the one that it has now.
    pub fn bind(&mut self, binding: Binding, plan: &Plan) {
        let lies_at = |binding: &Binding| self.paths.contains(&binding.origin);
        let Some(at) = self.binding_under_same_rule(&binding, plan) else {
            return self.bindings.push(binding);
        };
        // `get_mut` comes last, because it copies the details if they are shared.
        if lies_at(&binding)
            && !self.bindings.get(at).is_some_and(lies_at)
            && let Some(known) = self.bindings.get_mut(at)
        {
            *known = binding;
        }
    }

    pub fn names(&self) -> Names {
        self.bindings.iter().map(|binding| binding.name.clone()).collect()
    }
}
