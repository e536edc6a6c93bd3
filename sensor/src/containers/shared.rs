//! What the containers' task is given, and what it publishes for the other threads.

use std::{
    collections::VecDeque,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::{runtimes::RuntimeBinaries, signal::Signals};
use crate::{
    guard::{Openers, RuleCounts},
    workload::{Claim, Doubt, engine::Engines},
};

const MAX_SERVICES: usize = 4096;

pub struct Options {
    pub node_name: String,
    /// `None` leaves the host unwatched.
    pub host_root: Option<PathBuf>,
    pub runtime_binaries: RuntimeBinaries,
    /// The longest that a start waits at the barrier. Zero means that there is no barrier.
    pub hold_timeout: Duration,
    /// `--on-crash hold`.
    pub holds_on_crash: bool,
}

/// Something that runs like a container, and is not guarded because no engine has claimed it.
pub struct UnclaimedContainer {
    /// When it was first seen with a process.
    pub since: Instant,
    pub cgroup: String,
    pub claim: Claim,
    pub doubt: Doubt,
}

/// How the containers stand, for the other threads.
#[derive(Default)]
pub struct Summary {
    /// What hooks announced to an earlier sensor is known. `ready` and `settled` wait for that.
    pub recalled: bool,
    /// Every running container that can be armed is, and so is the host.
    pub ready: bool,
    /// No container that was found is still being armed.
    pub settled: bool,
    pub unclaimed: Vec<UnclaimedContainer>,
}

/// The service groups of the containers that have run since the sensor started, the latest last.
#[derive(Default)]
pub struct Services(Mutex<VecDeque<String>>);

impl Services {
    pub fn list(&self) -> Vec<String> {
        self.0.lock().iter().cloned().collect()
    }

    pub fn forget(&self, group: &str) {
        self.0.lock().retain(|known| known != group);
    }

    pub fn note(&self, group: String) {
        let mut services = self.0.lock();
        services.retain(|known| *known != group);
        services.push_back(group);
        if services.len() > MAX_SERVICES {
            services.pop_front();
        }
    }
}

pub struct Shared {
    pub options: Options,
    pub openers: Arc<Openers>,
    pub rule_counts: Arc<RuleCounts>,
    pub engines: Arc<Engines>,
    pub signals: Signals,
    pub summary: ArcSwap<Summary>,
    pub services: Services,
}
