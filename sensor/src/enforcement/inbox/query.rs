//! What a watcher is asked, and what it answers.

use std::{
    collections::HashMap,
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use sensor_common::ProcessRecord;
use sensor_kernel::{mounts::Mount, procfs::Proc, root::Root};
use sensor_policy::{Access, Mode, ProcessOrigin, Rule, RuleNumber, Verdict};
use tokio::sync::oneshot;

pub struct Question {
    pub path: String,
    pub application: String,
    pub access: Access,
    pub args: Vec<String>,
    pub origin: ProcessOrigin,
    /// As the container numbers it.
    pub uid: u32,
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

/// The way into a running container, for work that its watcher must not wait for.
pub struct Inside {
    pub root: Root,
    pub mounts: Vec<Mount>,
    pub processes: Vec<ProcessRecord>,
}

pub enum Query {
    Inside(oneshot::Sender<io::Result<Inside>>),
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
    /// The sensor hears of what the rule is about, but nothing was tried. With what was checked.
    Marked(String),
    /// The rule is only partly in force. With the reason.
    Partial(String),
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
