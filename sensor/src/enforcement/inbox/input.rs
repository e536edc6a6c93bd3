//! What a watcher is told.

use std::{
    ffi::OsString,
    os::fd::OwnedFd,
    path::PathBuf,
    sync::{Arc, atomic::AtomicBool},
    time::SystemTime,
};

use sensor_common::{ProcessRecord, locks::Refusal};
use sensor_kernel::file::FileId;
use sensor_policy::{Access, Mode, Plan, Rule};

use super::query::Query;
use crate::{
    enforcement::{done::Done, names::Names},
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

/// An open that has not waited, and that the observer has counted and leaves to the watcher to judge.
pub struct ObservedOpen {
    pub actor: Actor,
    pub names: Names,
    /// The real path that it was opened by.
    pub path: Option<PathBuf>,
    pub access: Access,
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
    /// A write or a close, with its process, on a file system whose changes come without one.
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
