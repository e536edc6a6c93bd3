//! How other threads reach the observer.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    sync::Arc,
};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use sensor_common::ProcessRecord;

use crate::{
    incident::Finding,
    kernel::system::Wakeup,
    metrics::{METRICS, Stage},
};

const MAX_DENIALS: usize = 8192;

/// From the gate. The observer adds the opener's ancestors.
pub struct Denial {
    pub finding: Finding,
    pub opener: ProcessRecord,
    /// The opener is not one of the container's processes yet.
    pub is_runtime: bool,
}

/// It runs on the observer's thread, so it must not wait.
pub type Callback = Box<dyn FnOnce() + Send>;

pub enum Request {
    AfterCgroupEvents(Callback),
    AfterNotifications(Callback),
    /// An open on a file system that may hang. `done` is dropped when its file is not needed any more.
    Remote {
        mask: u64,
        pid: u32,
        file: Arc<OwnedFd>,
        done: Sender<()>,
    },
}

pub struct Mailbox {
    denials: (Sender<Box<Denial>>, Receiver<Box<Denial>>),
    requests: (Sender<Request>, Receiver<Request>),
    wakeup: Wakeup,
}

impl Mailbox {
    pub fn new() -> io::Result<Self> {
        Ok(Self { denials: bounded(MAX_DENIALS), requests: unbounded(), wakeup: Wakeup::new()? })
    }

    pub fn report(&self, denial: Denial) {
        if self.denials.0.try_send(Box::new(denial)).is_err() {
            METRICS.lose(Stage::Gate, 1);
        }
        self.wakeup.set();
    }

    /// Calls back once every cgroup that was made so far has been told of.
    pub fn after_cgroup_events(&self, callback: impl FnOnce() + Send + 'static) {
        self.send(Request::AfterCgroupEvents(Box::new(callback)));
    }

    /// Calls back once the notifications so far have reached their watchers.
    pub fn after_notifications(&self, callback: impl FnOnce() + Send + 'static) {
        self.send(Request::AfterNotifications(Box::new(callback)));
    }

    /// Has the observer judge an event, and closes its file on this thread.
    pub(super) fn judge_remote(&self, mask: u64, pid: u32, file: OwnedFd) {
        let file = Arc::new(file);
        let (done, judged) = bounded(0);
        self.send(Request::Remote { mask, pid, file: Arc::clone(&file), done });
        let _ = judged.recv();
    }

    fn send(&self, request: Request) {
        let _ = self.requests.0.send(request);
        self.wakeup.set();
    }

    /// All that waits.
    pub(super) fn take(&self) -> (Vec<Denial>, Vec<Request>) {
        self.wakeup.clear();
        let denials = self.denials.1.try_iter().take(MAX_DENIALS).map(|denial| *denial).collect();
        (denials, self.requests.1.try_iter().collect())
    }
}

/// It is readable while something waits.
impl AsFd for Mailbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wakeup.as_fd()
    }
}
