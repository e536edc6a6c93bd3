//! Decides when this node renews its lease in etcd. etcd alone decides when a lease has run out.

#![forbid(clippy::disallowed_methods)]

use std::time::{Duration, Instant};

pub const LEASE: Duration = Duration::from_secs(15);
/// A connection that has gone silent is noticed at the next renewal.
const INTERVAL: Duration = Duration::from_secs(3);

/// The renewals over one connection. The first is due at once, as the lease may have run out meanwhile.
#[derive(Default)]
pub struct Renewal {
    last: Option<Instant>,
}

impl Renewal {
    pub fn is_due(&self, now: Instant) -> bool {
        self.last.is_none_or(|last| last + INTERVAL <= now)
    }

    pub fn note_done(&mut self, now: Instant) {
        self.last = Some(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_is_renewed_at_once_and_five_times_in_its_life() {
        let start = testbed::some_instant();
        let mut renewal = Renewal::default();
        let mut renewed = Vec::new();
        for second in 0..LEASE.as_secs() {
            let now = start + Duration::from_secs(second);
            if renewal.is_due(now) {
                renewal.note_done(now);
                renewed.push(second);
            }
        }
        assert_eq!(renewed, [0, 3, 6, 9, 12]);
    }
}
