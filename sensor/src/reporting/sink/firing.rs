//! The alerts that fire. Alertmanager keeps none over a restart, and expects each again until it ends.

#![forbid(clippy::disallowed_methods)]

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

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
    /// `stored` has the seconds that each alert has left.
    pub fn new(stored: Vec<(u64, u64)>, fire_for: Duration, now: Instant) -> Self {
        Self {
            left: stored.into_iter().map(|(seq, left)| (seq, Duration::from_secs(left))).collect(),
            interval: Duration::from_secs(fire_for.as_secs() / 4)
                .clamp(Duration::from_secs(1), INTERVAL),
            next_round: now,
        }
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

    /// Notes that alerts were taken, each with the time that it has left. Gives what to store: the seconds
    /// that an alert has left, or `None` for one that is sent no more.
    pub fn note(&mut self, alerts: &[(u64, Duration)], now: Instant) -> Vec<(u64, Option<u64>)> {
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
        changes.into_iter().map(stored).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn of_too_many_alerts_the_oldest_is_sent_no_more() {
        let now = testbed::some_instant();
        let minute = Duration::from_secs(60);
        let stored = Vec::from_iter((1..=5000).map(|seq| (seq, 60)));
        let mut firing = Firing::new(stored, minute, now);
        assert_eq!(firing.note(&[(5001, minute)], now), [(5001, Some(60)), (1, None)]);
        assert_eq!((firing.round().len(), firing.round()[0]), (5000, (2, Duration::from_secs(45))));
    }
}
