//! Something that happened to a file, with who did it and the rule that cares.

#![forbid(clippy::disallowed_methods)]

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use sensor_policy::{Mode, ProcessOrigin, Rule, RuleNumber};

use super::{Detected, FileState};
use crate::workload::{Process, Workload};

/// What a rule can deny, other than an open.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::IntoStaticStr, strum::VariantNames)]
#[strum(serialize_all = "snake_case")]
pub enum Operation {
    Exec,
    Write,
    Create,
    Delete,
    Rename,
    Link,
    Attribute,
}

/// The most bytes of a diff in one incident.
pub const MAX_DIFF: usize = 4 << 10;

/// The message of a change that was let through, and that `deny_changes` denies in Protect.
pub const UNLISTED_CHANGE: &str = "File change would be denied in Protect.";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Denied,
    Accessed,
    DeniedTo(Operation),
    /// It was let through, though its rule does not allow its process.
    Violated(Operation),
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
    pub fn is_denial(self) -> bool {
        matches!(self, Self::Denied | Self::DeniedTo(_))
    }

    pub fn operation(self) -> Option<&'static str> {
        Some(match self {
            Self::Denied | Self::Accessed => "open",
            Self::DeniedTo(operation) | Self::Violated(operation) => operation.into(),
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
            (Self::DeniedTo(Operation::Exec), _) => "New or changed program was denied.",
            (Self::Violated(Operation::Exec), _) => "New or changed program was executed.",
            (Self::DeniedTo(_), _) => "File change was denied.",
            (Self::Violated(_), _) => UNLISTED_CHANGE,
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

impl Actor {
    pub fn origin(&self) -> Option<ProcessOrigin> {
        self.workload.as_ref()?.start.origin_of(&self.process.program)
    }
}

#[derive(Clone, Debug)]
pub struct Finding {
    pub at: SystemTime,
    pub workload: Arc<Workload>,
    pub mode: Mode,
    pub kind: Kind,
    pub directory: bool,
    pub rule: Option<Arc<Rule>>,
    /// The other rules that do not allow the process either.
    pub other_rules: Vec<RuleNumber>,
    pub actor: Option<Actor>,
    /// The name that the rule knows the file by.
    pub path: PathBuf,
    /// The name that it had, for a rename or a link.
    pub path_before: Option<PathBuf>,
    /// The name that it has now, where a rename took it out from under the rule.
    pub path_after: Option<PathBuf>,
    /// The name that it was opened by, where that is another.
    pub path_opened: Option<PathBuf>,
    /// The real path of the entry that has changed, if the change is about one.
    pub real_path: Option<Arc<Path>>,
    /// The names that came and went in the same save.
    pub temporary: Vec<PathBuf>,
    pub before: Option<Box<FileState>>,
    pub after: Option<Box<FileState>>,
    pub diff: Option<String>,
    pub detected: Option<Detected>,
    /// The actor's executable is not one that its container started with.
    pub is_program_new: bool,
    /// Why a container is unguarded, why a rule was not what decided, or why there is no diff.
    pub reason: Option<String>,
}

impl Finding {
    /// Which process it is about.
    pub fn process(&self) -> Option<(u32, u64)> {
        self.actor.as_ref().map(|actor| (actor.process.pid, actor.process.born))
    }

    /// Adds the real path that the file was opened by, unless that is the name which the rule knows.
    pub fn opened_as(self, path: Option<PathBuf>) -> Self {
        Self { path_opened: path.filter(|opened| *opened != self.path), ..self }
    }

    pub fn new(workload: &Arc<Workload>, mode: Mode, kind: Kind, at: SystemTime) -> Self {
        Self {
            at,
            workload: Arc::clone(workload),
            mode,
            kind,
            directory: false,
            rule: None,
            other_rules: Vec::new(),
            actor: None,
            path: PathBuf::new(),
            path_before: None,
            path_after: None,
            path_opened: None,
            real_path: None,
            temporary: Vec::new(),
            before: None,
            after: None,
            diff: None,
            detected: None,
            is_program_new: false,
            reason: None,
        }
    }
}
