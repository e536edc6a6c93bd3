//! Decides when this node tries for the Lease, and until when it may write statuses.
//!
//! No clocks are compared: a Lease has run out once this node has seen no change to it for its duration.

#![forbid(clippy::disallowed_methods)]

use std::time::{Duration, Instant};

pub const DURATION: Duration = Duration::from_secs(15);
pub const RENEWAL: Duration = Duration::from_secs(5);

/// This node's view of the Lease.
pub struct Term {
    node: String,
    version: String,
    /// Empty if the Lease is free.
    holder: String,
    /// When the Lease was first seen in this version.
    since: Instant,
    /// Until when this node may write statuses.
    end: Option<Instant>,
}

impl Term {
    pub fn new(node: String, now: Instant) -> Self {
        Self { node, version: String::new(), holder: String::new(), since: now, end: None }
    }

    pub fn is_leader(&self, now: Instant) -> bool {
        self.end.is_some_and(|end| now < end)
    }

    pub fn is_holder(&self) -> bool {
        self.holder == self.node
    }

    /// Notes the Lease as it was just seen. True if that has changed anything.
    pub fn note_seen(&mut self, version: String, holder: String, now: Instant) -> bool {
        let is_anothers = !holder.is_empty() && holder != self.node;
        let has_ended = is_anothers && self.end.take().is_some();
        if self.version == version {
            return has_ended;
        }
        self.version = version;
        self.holder = holder;
        self.since = now;
        true
    }

    /// When this node has reason to look at the Lease. `delay` keeps nodes from asking all at once.
    pub fn due(&self, delay: Duration, now: Instant) -> Instant {
        if self.is_holder() {
            // One that is not the leader finds its name there after a restart.
            if self.is_leader(now) { self.since + RENEWAL } else { self.since }
        } else if self.holder.is_empty() {
            self.since + delay
        } else {
            self.since + DURATION + delay
        }
    }

    pub fn may_take(&self, now: Instant) -> bool {
        self.is_holder() || self.holder.is_empty() || self.since + DURATION <= now
    }

    /// The term counts from before the write, so it ends before any other node sees the Lease run out.
    pub fn note_taken(&mut self, asked_at: Instant) {
        self.end = Some(asked_at + DURATION);
    }

    /// True if this node had a term, and so may still be the holder.
    pub fn resign(&mut self) -> bool {
        self.end.take().is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DELAY: Duration = Duration::from_secs(1);

    /// The node `me`, and the instant of each second since its start.
    fn started() -> (Term, impl Fn(u64) -> Instant) {
        let start = testbed::some_instant();
        (Term::new("me".to_owned(), start), move |second| start + Duration::from_secs(second))
    }

    #[test]
    fn anothers_lease_runs_out_only_when_it_has_not_changed_for_its_duration() {
        let (mut term, at) = started();
        term.note_seen("1".into(), "other".into(), at(0));
        term.note_seen("2".into(), "other".into(), at(5));
        assert!(!term.note_seen("2".into(), "other".into(), at(19)), "reading it is no renewal");
        assert_eq!([19, 20].map(|it| term.may_take(at(it))), [false, true]);
        assert_eq!(term.due(DELAY, at(19)), at(21));
    }

    #[test]
    fn a_leader_that_cannot_renew_stops_before_another_may_take_over() {
        let (mut leader, at) = started();
        let mut other = Term::new("other".to_owned(), at(0));
        // The write takes two seconds.
        leader.note_taken(at(0));
        for term in [&mut leader, &mut other] {
            term.note_seen("1".into(), "me".into(), at(2));
        }
        assert_eq!(leader.due(DELAY, at(2)), at(7));
        assert_eq!(
            [14, 15, 17].map(|it| (leader.is_leader(at(it)), other.may_take(at(it)))),
            [(true, false), (false, false), (false, true)]
        );
    }

    #[test]
    fn a_leader_stops_at_once_when_it_sees_another_holder() {
        let (mut term, at) = started();
        term.note_taken(at(0));
        assert!(term.note_seen("2".into(), "other".into(), at(1)));
        assert!(!term.is_leader(at(1)) && !term.resign());
    }

    #[test]
    fn a_lease_that_is_free_or_its_own_from_before_a_restart_is_taken_with_no_wait() {
        for (holder, due) in [("", 4), ("me", 3)] {
            let (mut term, at) = started();
            term.note_seen("1".into(), holder.into(), at(3));
            assert!(term.may_take(at(3)) && !term.is_leader(at(3)));
            assert_eq!(term.due(DELAY, at(3)), at(due));
        }
    }
}
