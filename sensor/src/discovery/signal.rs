//! What the containers' task is told, and how.

use std::{io, path::PathBuf, sync::Arc};

use sensor_engines::{Answer, Description, Listing};
use sensor_kernel::cgroupfs::CgroupId;
use sensor_policy::Rulebook;
use tokio::sync::{mpsc::UnboundedSender, oneshot};

use super::barrier::WaitingExec;
use crate::enforcement::{
    done::{Done, Pending},
    guard::Guard,
    observer::{CgroupNews, Mailbox},
};

/// A container that `fanward hook` tells of.
pub struct Announcement {
    pub pid: u32,
    /// Where its root is, until the runtime has pivoted into it.
    pub rootfs: PathBuf,
    /// Used unless an engine knows the container.
    pub description: Description,
}

pub enum Signal {
    Cgroups(CgroupNews),
    /// The process that stood for a container has ended.
    Exited(Arc<Guard>),
    RuntimeWaits(Arc<WaitingExec>),
    /// Answered with whether the container is armed.
    Announced(Announcement, oneshot::Sender<bool>),
    /// The containers that hooks announced to an earlier sensor have all been announced again.
    Reannounced,
    Described(CgroupId, anyhow::Result<Answer>),
    Listed(Listing),
    /// A watcher has placed its marks, or cannot.
    Marked(Arc<Guard>, io::Result<()>),
    /// It is done once the rules are in force everywhere.
    Replan(Arc<Rulebook>, Done),
    /// Answered with the flush of each watcher, by its workload's label.
    Flush(oneshot::Sender<Vec<(String, Pending)>>),
    /// It is done once every watcher has reported its unsettled findings.
    Finish(Done),
    /// An engine has appeared.
    EngineFound,
}

#[derive(Clone)]
pub struct Signals {
    pub sender: UnboundedSender<Signal>,
    pub observer: Arc<Mailbox>,
}

impl Signals {
    pub fn send(&self, signal: Signal) {
        // The task ends only with the process.
        let _ = self.sender.send(signal);
    }

    /// The task gets it once it knows of every cgroup that was made so far.
    pub fn after_cgroup_events(&self, signal: Signal) {
        let sender = self.sender.clone();
        self.observer.after_cgroup_events(move || drop(sender.send(signal)));
    }

    /// The task gets it once the notifications so far have reached their watchers.
    pub fn after_notifications(&self, signal: Signal) {
        let sender = self.sender.clone();
        self.observer.after_notifications(move |_| drop(sender.send(signal)));
    }
}
