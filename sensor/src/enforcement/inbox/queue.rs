//! A watcher's queue, which never makes the sender wait.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::Waker,
    time::Instant,
};

use crossbeam_channel::{Receiver, Sender, unbounded};
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use sensor_kernel::{descriptors, fanotify::mask};

use super::{
    backlog::Backlog,
    input::{Change, Input},
    query::Query,
};
use crate::{
    enforcement::done::Done,
    reporting::metrics::{METRICS, Stage},
};

/// The most events that wait for one watcher.
const MAX_EVENTS: usize = 65_536;
/// With this many waiting, further changes are packed into the backlog.
const BACKLOG_AT: usize = 4096;
/// Hints are dropped when this much waits. Some keep a descriptor open.
const MAX_HINTS: usize = 32;
/// With this much waiting, the watcher only reports, and catches up on the rest afterwards.
const BUSY: usize = 512;

pub struct Inbox {
    sender: Sender<Input>,
    receiver: Receiver<Input>,
    backlog: Mutex<Backlog>,
    missed: AtomicBool,
    /// A [`Input::Rescan`] is in the queue.
    rescanning: AtomicBool,
    /// A watcher has been started for it, and has not been told to stop.
    served: AtomicBool,
    /// Set while the watcher rests.
    waker: AtomicWaker,
}

impl Default for Inbox {
    fn default() -> Self {
        let (sender, receiver) = unbounded();
        Self {
            sender,
            receiver,
            backlog: Mutex::default(),
            missed: false.into(),
            rescanning: false.into(),
            served: false.into(),
            waker: AtomicWaker::new(),
        }
    }
}

impl Inbox {
    /// Never dropped.
    pub fn order(&self, input: Input) {
        let _ = self.sender.send(input);
        self.waker.wake();
    }

    /// Calls the waker once: at the next input, or now if one waits.
    pub fn wake_on_input(&self, waker: &Waker) {
        self.waker.register(waker);
        if !self.is_empty() {
            self.waker.wake();
        }
    }

    pub fn note_watcher(&self) {
        self.served.store(true, Relaxed);
    }

    pub fn stop_watcher(&self, done: Done) {
        self.served.store(false, Relaxed);
        self.order(Input::Stop(done));
    }

    pub fn is_served(&self) -> bool {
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
        let mut backlog = self.backlog.lock();
        let first = backlog.is_empty();
        if (first && self.sender.len() < BACKLOG_AT) || !backlog.add(change) {
            self.post(input);
        } else if first {
            self.order(Input::Backlog);
        }
    }

    pub fn rescan(&self) {
        if !self.rescanning.swap(true, Relaxed) {
            self.order(Input::Rescan);
        }
    }

    pub fn take_backlog(&self) -> Backlog {
        std::mem::take(&mut self.backlog.lock())
    }

    /// Dropped unless the watcher has little to do, and there is a descriptor to spare for it.
    pub fn hint(&self, input: Input) {
        let uses_reserve = matches!(&input, Input::Track { file, .. } | Input::IgnoreFile(file) if descriptors::spare(file).is_err());
        if self.sender.len() < MAX_HINTS && !uses_reserve {
            self.order(input);
        }
    }

    /// Dropped if the queue is full.
    pub fn ask(&self, query: Query) {
        if self.sender.len() < MAX_EVENTS {
            self.order(Input::Query(Box::new(query)));
        }
    }

    pub fn next(&self, until: Instant) -> Option<Input> {
        // A wait begins with spinning, even if its time has passed.
        let input = if until <= Instant::now() {
            self.receiver.try_recv().ok()
        } else {
            self.receiver.recv_deadline(until).ok()
        };
        if matches!(input, Some(Input::Rescan)) {
            self.rescanning.store(false, Relaxed);
        }
        input
    }

    pub fn is_empty(&self) -> bool {
        self.receiver.is_empty()
    }

    pub fn is_busy(&self) -> bool {
        self.receiver.len() > BUSY
    }

    pub fn take_missed(&self) -> bool {
        self.missed.swap(false, Relaxed)
    }
}
