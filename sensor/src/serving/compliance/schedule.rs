//! Decides when all checks run: at start, after each interval, and soon after an engine has come up.

#![forbid(clippy::disallowed_methods)]

use std::{
    collections::BTreeSet,
    path::PathBuf,
    time::{Duration, Instant},
};

/// A new container is checked after this long, so that short-lived ones cost nothing.
const NEW_CONTAINER: Duration = Duration::from_secs(5);
/// All is checked this long after an engine has come up, by when a kubelet has followed it.
const NEW_ENGINE: Duration = Duration::from_secs(10);
/// How often ended containers are looked for, if checks run on request alone.
const CLEAN_UP: Duration = Duration::from_secs(60);

pub struct Schedule {
    interval: Duration,
    /// `None` if checks run on request alone.
    due: Option<Instant>,
    /// The sockets of the engines that answered at the last look.
    engines: Option<BTreeSet<PathBuf>>,
}

impl Schedule {
    /// With an `interval` of zero, no run is ever due.
    pub fn new(interval: Duration, now: Instant) -> Self {
        Self { interval, due: (!interval.is_zero()).then_some(now), engines: None }
    }

    /// True once for each run that is due.
    pub fn take_run(&mut self, now: Instant) -> bool {
        let is_due = self.due.is_some_and(|due| due <= now);
        if is_due {
            self.due = Some(now + self.interval);
        }
        is_due
    }

    /// How long until the next look at the engines and containers.
    pub fn pause(&self, now: Instant) -> Duration {
        self.due.map_or(CLEAN_UP, |due| NEW_CONTAINER.min(due.saturating_duration_since(now)))
    }

    /// At boot the sensor is up before the engines, and its first run has seen none of them.
    pub fn note_engines(&mut self, answering: BTreeSet<PathBuf>, now: Instant) {
        if self.engines.as_ref().is_some_and(|before| !answering.is_subset(before)) {
            self.due = self.due.map(|due| due.min(now + NEW_ENGINE));
        }
        self.engines = Some(answering);
    }

    /// The first run has seen these engines, so they are not new when they are noted later.
    pub fn note_checked_engines(&mut self, answering: BTreeSet<PathBuf>) {
        self.engines = Some(answering);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds of the runs in the first two hours, if an engine answers in the given seconds.
    fn runs(interval: u64, engine_answers: impl Fn(u64) -> bool) -> Vec<u64> {
        let start = testbed::some_instant();
        let mut schedule = Schedule::new(Duration::from_secs(interval), start);
        let mut now = start;
        let mut runs = Vec::new();
        while let second @ ..7200 = (now - start).as_secs() {
            let engine = engine_answers(second).then(|| PathBuf::from("docker.sock"));
            schedule.note_engines(BTreeSet::from_iter(engine), now);
            runs.extend(schedule.take_run(now).then_some(second));
            now += schedule.pause(now);
        }
        runs
    }

    #[test]
    fn checks_run_at_start_and_after_each_interval_or_else_on_request_alone() {
        assert_eq!(runs(3001, |_| true), [0, 3001, 6002]);
        assert!(runs(0, |second| second >= 100).is_empty());
    }

    #[test]
    fn the_host_is_checked_again_once_its_engine_is_up() {
        assert_eq!(runs(3600, |second| second >= 100), [0, 110, 3710]);
        assert_eq!(runs(3600, |second| second < 100), [0, 3600], "its end is no reason");
    }
}
