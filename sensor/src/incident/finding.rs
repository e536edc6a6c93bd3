//! Something that happened to a file, with who did it and the rule that cares.

use std::{path::PathBuf, sync::Arc, time::SystemTime};

use crate::{
    policy::{Mode, Plan, Rule},
    workload::{Process, Workload},
};

pub type Sha256 = [u8; 32];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Denied,
    Accessed,
    Modified,
    /// Another file was renamed over it.
    Replaced,
    Created,
    Deleted,
    MovedFrom,
    MovedTo,
    Linked,
    Symlinked,
    Attribute,
    Package,
    /// A container runs without its rules in force.
    Unguarded,
}

impl Kind {
    pub fn operation(self) -> Option<&'static str> {
        Some(match self {
            Self::Denied | Self::Accessed => "open",
            Self::Modified | Self::Replaced | Self::Package => "write",
            Self::Created => "create",
            Self::Deleted => "delete",
            Self::MovedFrom | Self::MovedTo => "rename",
            Self::Linked | Self::Symlinked => "link",
            Self::Attribute => "attribute",
            Self::Unguarded => return None,
        })
    }

    /// NeuVector's words, where it has any.
    pub fn message(self, directory: bool) -> &'static str {
        match (self, directory) {
            (Self::Denied, _) => "File access was denied.",
            (Self::Accessed, _) => "File was accessed.",
            (Self::Modified, _) => "File was modified.",
            (Self::Replaced, _) => "File was replaced.",
            (Self::Created, false) => "File created in watched directory.",
            (Self::Created, true) => "Directory was created.",
            (Self::Deleted, false) => "File deleted from watched directory.",
            (Self::Deleted, true) => "Directory was deleted.",
            (Self::MovedFrom, false) => "File was moved from.",
            (Self::MovedFrom, true) => "Directory was moved from.",
            (Self::MovedTo, false) => "File was moved to.",
            (Self::MovedTo, true) => "Directory was moved to.",
            (Self::Linked, _) => "File hard link was created.",
            (Self::Symlinked, false) => "File symlink was created.",
            (Self::Symlinked, true) => "Directory symlink was created.",
            (Self::Attribute, false) => "File attribute is changed.",
            (Self::Attribute, true) => "Directory attribute is changed.",
            (Self::Package, _) => "Software packages were updated.",
            (Self::Unguarded, _) => "Container is running unguarded.",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Actor {
    pub process: Arc<Process>,
    /// The container that it belongs to; `None` for the host's processes and the runtime's.
    pub workload: Option<Arc<Workload>>,
}

#[derive(Clone, Debug)]
pub struct Finding {
    pub at: SystemTime,
    pub workload: Arc<Workload>,
    pub mode: Mode,
    pub kind: Kind,
    pub directory: bool,
    pub rule: Option<Arc<Rule>>,
    pub actor: Option<Actor>,
    /// The name that the rule knows the file by.
    pub path: PathBuf,
    /// The name that it had, for a rename or a link.
    pub path_before: Option<PathBuf>,
    /// The name that it has now, where a rename took it out from under the rule.
    pub path_after: Option<PathBuf>,
    /// The name that it was opened by, where that is another.
    pub path_opened: Option<PathBuf>,
    pub sha256: Option<Sha256>,
    pub sha256_before: Option<Sha256>,
    /// Why a container is unguarded.
    pub reason: Option<String>,
}

impl Finding {
    pub fn new(workload: &Arc<Workload>, plan: &Plan, kind: Kind) -> Self {
        Self {
            at: SystemTime::now(),
            workload: Arc::clone(workload),
            mode: plan.mode,
            kind,
            directory: false,
            rule: None,
            actor: None,
            path: PathBuf::new(),
            path_before: None,
            path_after: None,
            path_opened: None,
            sha256: None,
            sha256_before: None,
            reason: None,
        }
    }
}
