//! What a keeper is told, and the queue that never makes the teller wait.

use std::{
    ffi::OsString,
    os::fd::OwnedFd,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Instant,
};

use crossbeam_channel::{Receiver, Sender, unbounded};
use parking_lot::Mutex;
use sensor_common::Program;

use super::{questions::Query, spill::Spill};
use crate::{
    incident::Actor,
    kernel::{descriptors, fanotify::mask, file::FileId},
    metrics::{METRICS, Stage},
    policy::{Plan, Rule},
    watch::guard::Names,
};

/// The most events that wait for one keeper.
const MAX_EVENTS: usize = 65_536;
/// With this many waiting, further changes are packed into the spill.
const SPILL_AT: usize = 4096;
/// Hints are dropped when this much waits. Some hold a descriptor.
const MAX_HINTS: usize = 32;
/// With this much waiting, the keeper only reports, and catches up on the rest afterwards.
const BUSY: usize = 512;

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
    /// Changes wait in the spill.
    Spilled,
    /// A write or a close, with the process that inotify does not name.
    Written {
        mask: u64,
        id: FileId,
        actor: Option<Actor>,
    },
    /// Who wrote a file in a directory that had no marks yet.
    Witness(PathBuf, Actor),
    /// A program opened a file under these rules, in Discover.
    Learn(Vec<Arc<Rule>>, Arc<Program>),
    /// An open file that goes by these names.
    Adopt {
        file: OwnedFd,
        names: Names,
    },
    /// An open file whose opens need not be heard.
    Overlook(OwnedFd),
    /// The net caught an open in this directory.
    Quiet(PathBuf),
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

pub struct Inbox {
    sender: Sender<Input>,
    receiver: Receiver<Input>,
    spill: Mutex<Spill>,
    missed: AtomicBool,
    /// A [`Input::Rescan`] is in the queue.
    rescanning: AtomicBool,
    /// A keeper has been started for it, and has not been told to stop.
    served: AtomicBool,
}

impl Default for Inbox {
    fn default() -> Self {
        let (sender, receiver) = unbounded();
        Self {
            sender,
            receiver,
            spill: Mutex::default(),
            missed: false.into(),
            rescanning: false.into(),
            served: false.into(),
        }
    }
}

impl Inbox {
    /// Never dropped.
    pub fn order(&self, input: Input) {
        let _ = self.sender.send(input);
    }

    pub(super) fn note_keeper(&self) {
        self.served.store(true, Relaxed);
    }

    pub fn stop_keeper(&self) {
        self.served.store(false, Relaxed);
        self.order(Input::Stop);
    }

    pub(super) fn is_served(&self) -> bool {
        self.served.load(Relaxed)
    }

    /// Dropped, counted and made up for if the queue is full.
    pub fn post(&self, input: Input) {
        if self.sender.len() < MAX_EVENTS {
            return self.order(input);
        }
        METRICS.lose(Stage::Changes, 1);
        self.missed.store(true, Relaxed);
    }

    pub fn post_change(&self, change: &Arc<Change>) {
        let input = Input::Change(Arc::clone(change));
        // There is one of these for each marked file, and losing it would leak the file.
        if change.mask & mask::DELETE_SELF != 0 {
            return self.order(input);
        }
        let mut spill = self.spill.lock();
        let first = spill.is_empty();
        if (first && self.sender.len() < SPILL_AT) || !spill.add(change) {
            self.post(input);
        } else if first {
            self.order(Input::Spilled);
        }
    }

    pub fn rescan(&self) {
        if !self.rescanning.swap(true, Relaxed) {
            self.order(Input::Rescan);
        }
    }

    pub(super) fn take_spill(&self) -> Spill {
        std::mem::take(&mut self.spill.lock())
    }

    /// Dropped unless the keeper has little to do, and there is a descriptor to spare for it.
    pub fn hint(&self, input: Input) {
        let is_dear = matches!(&input, Input::Adopt { file, .. } | Input::Overlook(file) if descriptors::spare(file).is_err());
        if self.sender.len() < MAX_HINTS && !is_dear {
            self.order(input);
        }
    }

    pub(super) fn next(&self, until: Option<Instant>) -> Option<Input> {
        let input = until
            .map_or_else(|| self.receiver.recv().ok(), |at| self.receiver.recv_deadline(at).ok());
        if matches!(input, Some(Input::Rescan)) {
            self.rescanning.store(false, Relaxed);
        }
        input
    }

    pub(super) fn is_empty(&self) -> bool {
        self.receiver.is_empty()
    }

    pub(super) fn is_busy(&self) -> bool {
        self.receiver.len() > BUSY
    }

    pub(super) fn take_missed(&self) -> bool {
        self.missed.swap(false, Relaxed)
    }
}
