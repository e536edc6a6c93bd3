//! How other threads reach the observer.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    sync::Arc,
    time::Duration,
};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use sensor_common::ProcessRecord;
use sensor_kernel::system::Wakeup;
use tokio::{sync::oneshot, time::sleep};

use crate::reporting::{
    incident::Finding,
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

/// The gate keeps one from before it denies until it has reported that.
pub struct Unreported(#[expect(dead_code, reason = "it is counted while it lives")] Arc<()>);

/// It is told whether the queues were emptied, which a flood can keep them from being.
pub type Callback = Box<dyn FnOnce(bool) + Send>;

/// The callbacks run on the observer's thread, so they must not wait.
pub enum Request {
    AfterCgroupEvents(Box<dyn FnOnce() + Send>),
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
    unreported: Arc<()>,
}

impl Mailbox {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            denials: bounded(MAX_DENIALS),
            requests: unbounded(),
            wakeup: Wakeup::new()?,
            unreported: Arc::default(),
        })
    }

    pub fn expect_denial(&self) -> Unreported {
        Unreported(Arc::clone(&self.unreported))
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
    pub fn after_notifications(&self, callback: impl FnOnce(bool) + Send + 'static) {
        self.send(Request::AfterNotifications(Box::new(callback)));
    }

    /// Ends when the denials and the notifications so far have reached the reporter or their watchers.
    pub async fn flush(&self) {
        while Arc::strong_count(&self.unreported) > 1 {
            sleep(Duration::from_millis(1)).await;
        }
        loop {
            let (reply, emptied) = oneshot::channel();
            self.after_notifications(move |is_emptied| _ = reply.send(is_emptied));
            if emptied.await == Ok(true) {
                return;
            }
        }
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
