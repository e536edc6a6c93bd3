//! What the containers' task is given, and what it publishes for the other threads.

#![forbid(clippy::disallowed_methods)]

use std::{
    collections::VecDeque,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use sensor_engines::{Claim, Engines};
use tokio::sync::watch;

use super::{runtimes::RuntimeBinaries, signal::Signals};
use crate::{
    enforcement::{features::KernelFeatures, guard::Openers, verdicts::RuleCounts},
    workload::{Doubt, TIME_TO_CLAIM},
};

const MAX_SERVICES: usize = 4096;

pub struct Options {
    pub node_name: String,
    /// `None` leaves the host unwatched.
    pub host_root: Option<PathBuf>,
    pub runtime_binaries: RuntimeBinaries,
    /// The longest that a start waits at the barrier. Zero means that there is no barrier.
    pub barrier_timeout: Duration,
    /// `--on-crash hold`.
    pub opens_wait_after_crash: bool,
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
    pub reannounced: bool,
    /// Every running container that can be armed is, and so is the host.
    pub ready: bool,
    pub is_host_arming: bool,
    /// No container that was found is still being armed.
    pub settled: bool,
    pub unclaimed: Vec<UnclaimedContainer>,
}

impl Summary {
    /// The containers that the engines have had their time to claim.
    pub fn overdue(&self, now: Instant) -> impl Iterator<Item = &UnclaimedContainer> {
        self.unclaimed.iter().filter(move |it| it.since + TIME_TO_CLAIM <= now)
    }

    /// Whether a container runs that an engine might yet claim.
    pub fn awaits_claims(&self) -> bool {
        self.unclaimed.iter().any(|it| it.doubt == Doubt::Unclaimed && it.claim.has_id())
    }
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
    pub features: KernelFeatures,
    pub openers: Arc<Openers>,
    pub rule_counts: Arc<RuleCounts>,
    pub engines: Arc<Engines>,
    pub signals: Signals,
    pub summary: watch::Sender<Summary>,
    pub services: Services,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_container_is_unidentified_from_ten_seconds_after_its_first_process() {
        let start = testbed::some_instant();
        let at = |milliseconds| start + Duration::from_millis(milliseconds);
        let unclaimed = [0, 3000].map(|since| UnclaimedContainer {
            since: at(since),
            cgroup: String::new(),
            claim: Claim::default(),
            doubt: Doubt::Unclaimed,
        });
        let summary = Summary { unclaimed: unclaimed.into(), ..Summary::default() };
        let overdue = [9999, 10_000, 12_999, 13_000].map(|now| summary.overdue(at(now)).count());
        assert_eq!(overdue, [0, 1, 1, 2]);
    }
}
