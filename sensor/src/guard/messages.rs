//! What a watcher is told and asked, and what it answers.

use std::{
    collections::HashMap,
    ffi::OsString,
    io,
    os::fd::OwnedFd,
    path::{Path, PathBuf},
    sync::Arc,
};

use sensor_common::Program;
use tokio::sync::oneshot;

use super::files::Names;
use crate::{
    incident::Actor,
    kernel::{file::FileId, procfs::Proc},
    policy::{Access, Mode, Plan, Rule, RuleNumber, Verdict},
};

#[derive(Debug)]
pub struct Entry {
    pub directory: FileId,
    pub name: OsString,
}

#[derive(Debug)]
pub struct Change {
    /// fanotify's bits, several of which may have been merged.
    pub mask: u64,
    pub file: Option<FileId>,
    /// For a rename, the new entry.
    pub entry: Option<Entry>,
    pub old_entry: Option<Entry>,
    pub actor: Option<Actor>,
}

pub enum Input {
    Change(Arc<Change>),
    /// Changes wait in the backlog.
    Backlog,
    /// A write or a close, with the process that inotify does not name.
    Written {
        mask: u64,
        id: FileId,
        actor: Option<Actor>,
    },
    /// Who wrote a file in a directory that had no marks yet.
    Creator(PathBuf, Actor),
    /// A program opened a file under these rules, in Discover.
    Learn(Vec<Arc<Rule>>, Arc<Program>),
    /// An open file that goes by these names.
    Track {
        file: OwnedFd,
        names: Names,
    },
    /// An open file whose opens need not be heard.
    IgnoreFile(OwnedFd),
    /// A mount-wide mark has caught an open in this directory.
    IgnoreDirectory(PathBuf),
    /// The token is dropped once the plan is in force.
    Replan(Box<Plan>, Arc<dyn Send + Sync>),
    /// The token is dropped once all that waits is reported.
    Flush(Arc<dyn Send + Sync>),
    /// The workload's mounts have changed.
    Rescan,
    Query(Box<Query>),
    /// Events were lost.
    Missed,
    Stop,
}

pub struct Question {
    pub path: String,
    pub application: String,
    pub access: Access,
}

pub struct Explanation {
    pub verdict: Verdict,
    pub reason: String,
    pub mode: Mode,
    pub executable: PathBuf,
    /// With the name that it knows the file by.
    pub rule: Option<(Arc<Rule>, Arc<Path>)>,
}

pub struct Marked {
    pub path: Arc<Path>,
    pub directory: bool,
    /// Its opens wait for the gate.
    pub gated: bool,
}

pub enum Query {
    Explain(Question, oneshot::Sender<Result<Explanation, ExplainError>>),
    Marks(oneshot::Sender<Vec<Marked>>),
    FileCounts(oneshot::Sender<HashMap<RuleNumber, usize>>),
    Prove(Proc, oneshot::Sender<Vec<Proof>>),
}

#[derive(Debug, thiserror::Error)]
pub enum ExplainError {
    #[error("`{}` is not an absolute path", .0.escape_debug())]
    RelativePath(String),
    #[error("the container has no program `{}`", .0.escape_debug())]
    NoProgram(String),
    #[error("{} is not a regular file, and only those are guarded", .0.display())]
    NotRegular(PathBuf),
    #[error("cannot look {} up: {cause}", .path.display())]
    LookUp { path: PathBuf, cause: io::Error },
}

#[derive(Clone)]
pub enum ProofOutcome {
    Proved,
    /// The rule covers no file.
    NoFile,
    /// With the reason.
    Failed(String),
}

pub struct Proof {
    pub rule: Arc<Rule>,
    /// The file that was opened.
    pub path: Option<Arc<Path>>,
    pub outcome: ProofOutcome,
}
