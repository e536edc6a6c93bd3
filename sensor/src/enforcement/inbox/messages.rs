//! What a watcher is told and asked, and what it answers.

use std::{
    collections::HashMap,
    ffi::OsString,
    io,
    os::fd::OwnedFd,
    path::{Path, PathBuf},
    sync::{Arc, atomic::AtomicBool},
    time::SystemTime,
};

use sensor_common::{ProcessRecord, locks::Refusal};
use sensor_kernel::{file::FileId, mounts::Mount, procfs::Proc, root::Root};
use sensor_policy::{Access, Mode, Plan, ProcessOrigin, Rule, RuleNumber, Verdict};
use tokio::sync::oneshot;

use crate::{
    enforcement::{done::Done, names::Names, verdicts::Seen},
    reporting::incident::Actor,
    workload::Process,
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

/// A program that has begun in the container.
pub struct Exec {
    pub record: ProcessRecord,
    /// Its process as it called exec, if that is known.
    pub caller: Option<Arc<Process>>,
}

/// An open that has not waited, and that the observer leaves to the watcher to judge.
pub struct ObservedOpen {
    pub actor: Actor,
    pub names: Names,
    /// The real path that it was opened by.
    pub path: Option<PathBuf>,
    pub access: Access,
    pub seen: Seen,
    /// The workload's at that time.
    pub mode: Mode,
    pub at: SystemTime,
}

/// An open under `block_write` that has not waited, by a program that may not write. No event tells
/// whether it was for writing until the file is closed, which a server never does.
pub struct Undecided {
    pub open: ObservedOpen,
    /// Set by whoever judges it first: the watcher, or the observer at the close.
    pub is_judged: Arc<AtomicBool>,
}

pub enum Input {
    /// Its verdict depends on files that the observer must not read.
    Open(Box<ObservedOpen>),
    Undecided(Box<Undecided>),
    Exec(Box<Exec>),
    /// The LSM programs have met a change that its process may not make.
    Refusal(Box<Refusal>, Option<Actor>),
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
    Learn(Vec<Arc<Rule>>, Arc<Process>),
    /// An open file that goes by these names.
    Track {
        file: OwnedFd,
        names: Names,
    },
    /// An open file whose opens need not be heard.
    IgnoreFile(OwnedFd),
    /// A mount-wide mark has caught an open in this directory.
    IgnoreDirectory(PathBuf),
    /// It is done once the plan is in force.
    Replan(Box<Plan>, Done),
    /// It is done once the changes so far are reported, each in its own time, and the baseline is stored.
    Flush(Done),
    /// The same, with no wait for the end of a save, as the sensor is about to stop.
    Finish(Done),
    /// The workload's mounts have changed.
    Rescan,
    Query(Box<Query>),
    /// Events were lost.
    Missed,
    /// It is done once all is reported.
    Stop(Done),
}

/// What goes from the watchers to the keeper of what they learn.
pub enum Learning<T> {
    Learned(T),
    /// It is done once the policy store has taken all before it, and that is in force.
    Flush(Done),
}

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
