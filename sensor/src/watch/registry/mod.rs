//! Finds the containers, has each armed, and lets held starts go on when they are.

mod candidate;
mod candidates;
mod containers;
mod discovery;
mod follow;
mod guards;
mod inquiry;
mod lifecycle;
mod listings;
mod survey;
mod task;
mod waiters;

use std::{path::PathBuf, sync::Arc, time::Instant};

use tokio::sync::{mpsc::UnboundedReceiver, oneshot};

use super::{Guard, Watch, hold::Held};
use crate::{
    kernel::{
        cgroupfs::{Cgroup, CgroupId},
        procfs::Proc,
    },
    policy::Rulebook,
    workload::{
        Claim, Description, Doubt,
        engine::{Answer, Listing},
    },
};

/// A container that `fanward hook` tells of.
pub struct Announcement {
    pub pid: u32,
    /// Where its root is, until the runtime has pivoted into it.
    pub rootfs: PathBuf,
    /// Used unless an engine knows the container.
    pub description: Description,
}

/// Something that runs like a container, and is not guarded because no engine has claimed it.
pub struct Stranger {
    /// When it was first seen with a process.
    pub since: Instant,
    pub cgroup: String,
    pub claim: Claim,
    pub doubt: Doubt,
}

/// How the containers stand, for the other threads.
#[derive(Default)]
pub struct Summary {
    /// Every running container that can be armed is, and so is the host.
    pub ready: bool,
    /// No container that was found is still being armed.
    pub settled: bool,
    pub strangers: Vec<Stranger>,
}

pub enum Signal {
    Made(Cgroup, Claim),
    Removed(CgroupId),
    /// A process in these cgroups has begun a program in a new mount namespace.
    Entered(Proc, Vec<CgroupId>),
    /// The process that stood for a container has ended.
    Exited(Arc<Guard>),
    /// A runtime's exec waits.
    Held(Arc<Held>),
    /// Answered with whether the container is armed.
    Announced(Announcement, oneshot::Sender<bool>),
    Described(CgroupId, anyhow::Result<Answer>),
    Listed(Listing),
    /// A keeper has placed its marks, or cannot.
    Marked(Arc<Guard>, Result<(), String>),
    /// The token is dropped once the rules are in force everywhere.
    Replan(Arc<Rulebook>, Arc<dyn Send + Sync>),
    /// The token is dropped once every keeper has reported what it holds.
    Flush(Arc<dyn Send + Sync>),
    /// An engine has appeared.
    EngineFound,
    /// Cgroup events were lost.
    Resync,
}

/// The handle of the registry's task.
#[derive(Clone)]
pub struct Registry {
    watch: Arc<Watch>,
}

impl Registry {
    pub(super) fn start(
        watch: &Arc<Watch>,
        rulebook: Arc<Rulebook>,
        signals: UnboundedReceiver<Signal>,
    ) -> Self {
        tokio::spawn(task::serve(Arc::clone(watch), rulebook, signals));
        Self { watch: Arc::clone(watch) }
    }

    /// Sends new rules on their way. The future ends when every workload is under them.
    pub fn replan(&self, rulebook: Arc<Rulebook>) -> impl Future + use<> {
        let (token, dropped) = oneshot::channel::<()>();
        self.watch.signal(Signal::Replan(rulebook, Arc::new(token)));
        dropped
    }

    /// Ends when all that has happened so far has been reported.
    pub async fn flush(&self) {
        let (token, dropped) = oneshot::channel::<()>();
        self.watch.observer.relay_after_events(Signal::Flush(Arc::new(token)));
        let _ = dropped.await;
    }

    /// Arms a container that is about to start. False if that failed or took too long.
    pub async fn announce(&self, container: Announcement) -> bool {
        let (reply, armed) = oneshot::channel();
        self.watch.observer.relay_now(Signal::Announced(container, reply));
        armed.await.unwrap_or(false)
    }
}
