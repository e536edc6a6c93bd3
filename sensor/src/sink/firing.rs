//! The alerts that fire. Alertmanager keeps none over a restart, and expects each again until it ends.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use anyhow::Result;

use crate::store::{Progress, Repeat};

const INTERVAL: Duration = Duration::from_secs(30);
/// The oldest beyond these are not sent again. They still end at the time that they were sent with.
const MAX_FIRING: usize = 5_000;

/// An alert's time passes only with rounds that Alertmanager takes, so none ends during an outage.
pub struct Firing {
    /// For how long yet each incident's alert fires.
    left: BTreeMap<u64, Duration>,
    interval: Duration,
    next_round: Instant,
}

impl Firing {
    pub fn load(progress: &Progress, fire_for: Duration, now: Instant) -> Result<Self> {
        let stored = progress.repeats(Repeat::Firing)?.into_iter();
        Ok(Self {
            left: stored.map(|(seq, left)| (seq, Duration::from_secs(left))).collect(),
            interval: Duration::from_secs(fire_for.as_secs() / 4)
                .clamp(Duration::from_secs(1), INTERVAL),
            next_round: now,
        })
    }

    pub fn due(&self) -> Option<Instant> {
        (!self.left.is_empty()).then_some(self.next_round)
    }

    /// What the next round sends. An alert with no time left is sent as ended.
    pub fn round(&self) -> Vec<(u64, Duration)> {
        self.left.iter().map(|(seq, left)| (*seq, left.saturating_sub(self.interval))).collect()
    }

    pub fn end_round(&mut self, now: Instant) {
        self.next_round = now + self.interval;
    }

    /// Notes that alerts were taken, each with the time that it has left.
    pub fn note(&mut self, progress: &mut Progress, alerts: &[(u64, Duration)], now: Instant) {
        if self.left.is_empty() {
            self.end_round(now);
        }
        let mut changes = alerts.to_vec();
        self.left.extend(changes.iter().copied());
        self.left.retain(|_, left| !left.is_zero());
        while self.left.len() > MAX_FIRING {
            changes.extend(self.left.pop_first().map(|(seq, _)| (seq, Duration::ZERO)));
        }
        let stored =
            |(seq, left): (u64, Duration)| (seq, (!left.is_zero()).then_some(left.as_secs()));
        // If the disk does not take this, it matters only after a restart.
        let _ = progress.set_repeats(Repeat::Firing, changes.into_iter().map(stored));
    }
}
