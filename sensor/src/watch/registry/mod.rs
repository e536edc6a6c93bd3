//! Finds the containers, has each armed, and lets held starts go on when they are.

mod candidate;
mod discovery;
mod entry;
mod guards;
mod state;

use std::{path::PathBuf, sync::Arc};

use tokio::sync::{mpsc::UnboundedReceiver, oneshot};

use super::{Guard, Watch, hold::Held};
use crate::{
    kernel::cgroupfs::{Cgroup, CgroupId},
    policy::Rulebook,
    workload::{Claim, Description, engine::Answer},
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
    Made(Cgroup, Claim),
    Removed(CgroupId),
    /// A process in these cgroups has begun a program in a new mount namespace.
    Entered(Vec<CgroupId>),
    /// The process that stood for a container has ended.
    Exited(Arc<Guard>),
    /// A runtime's exec waits.
    Held(Arc<Held>),
    /// Answered with whether the container is armed.
    Announced(Announcement, oneshot::Sender<bool>),
    Described(CgroupId, anyhow::Result<Answer>),
    Armed(Arc<Guard>, Result<(), String>),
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
        tokio::spawn(state::serve(Arc::clone(watch), rulebook, signals));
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
