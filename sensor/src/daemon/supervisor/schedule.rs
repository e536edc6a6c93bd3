//! What the supervisor is to do when: its timers, the pause before a replacement, and the length of a hold.

#![forbid(clippy::disallowed_methods)]

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use sensor_backoff::Backoff;

/// Under `--on-crash hold`, opens wait this long for a replacement to be ready.
pub const LONGEST_HOLD: Duration = Duration::from_secs(15);
/// The pauses before replacing processes that have ended before they were ready.
const BACKOFF: Backoff = Backoff::linear(Duration::from_millis(200), Duration::from_secs(5));

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    Replace,
    EndStart,
    EndHold,
    EndUpgrade,
    EndShutdown,
    Watchdog,
}

#[derive(Default)]
pub struct Schedule {
    timers: BTreeMap<Timer, Instant>,
    /// Not before the first is ready, nor again in a crash loop that has outlasted one hold.
    may_hold: bool,
    /// Set while the deciding processes keep ending before they are ready.
    backoff: Option<Backoff>,
}

impl Schedule {
    pub fn set(&mut self, timer: Timer, at: Instant) {
        self.timers.insert(timer, at);
    }

    pub fn cancel(&mut self, timer: Timer) {
        self.timers.remove(&timer);
    }

    pub fn next_at(&self) -> Option<Instant> {
        self.timers.values().min().copied()
    }

    /// The earliest timer, if it is due.
    pub fn take_due(&mut self, now: Instant) -> Option<Timer> {
        let (&timer, _) =
            self.timers.iter().filter(|(_, at)| **at <= now).min_by_key(|(_, at)| **at)?;
        self.cancel(timer);
        if timer == Timer::EndHold {
            self.may_hold = false;
        }
        Some(timer)
    }

    /// A deciding process is ready.
    pub fn note_ready(&mut self) {
        self.backoff = None;
        self.may_hold = true;
        self.cancel(Timer::EndHold);
        self.cancel(Timer::EndUpgrade);
    }

    /// Begins a hold, unless one is under way. False if opens may not be held.
    pub fn hold(&mut self, now: Instant) -> bool {
        if self.may_hold {
            self.timers.entry(Timer::EndHold).or_insert(now + LONGEST_HOLD);
        }
        self.may_hold
    }

    /// A deciding process has ended or stalled. Gives the pause before its replacement.
    pub fn note_failure(&mut self, was_ready: bool) -> Duration {
        if was_ready {
            self.backoff = None;
            return Duration::ZERO;
        }
        self.backoff.get_or_insert(BACKOFF).next_pause()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_grows_to_five_seconds_while_no_replacement_gets_ready() {
        let mut schedule = Schedule::default();
        assert_eq!(schedule.note_failure(true), Duration::ZERO);
        let pauses = [(); 30].map(|()| schedule.note_failure(false).as_millis());
        assert_eq!(pauses[..3], [200, 400, 600]);
        assert_eq!(pauses[23..], [4800, 5000, 5000, 5000, 5000, 5000, 5000]);
        schedule.note_ready();
        assert_eq!(schedule.note_failure(false).as_millis(), 200);
    }

    #[test]
    fn a_crash_loop_gets_one_hold_of_fifteen_seconds() {
        let start = testbed::some_instant();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut schedule = Schedule::default();
        assert!(!schedule.hold(at(0)), "none has been ready");
        schedule.note_ready();
        assert!(schedule.hold(at(10)) && schedule.hold(at(20)));
        assert_eq!([24, 25].map(|now| schedule.take_due(at(now))), [None, Some(Timer::EndHold)]);
        assert!(!schedule.hold(at(26)));
        assert_eq!(schedule.next_at(), None);
    }

    #[test]
    fn a_replacement_that_is_ready_ends_the_hold_and_the_next_crash_gets_a_whole_one() {
        let start = testbed::some_instant();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut schedule = Schedule::default();
        for crash in [0, 14] {
            schedule.note_ready();
            assert_eq!(schedule.next_at(), None);
            assert!(schedule.hold(at(crash)));
            assert_eq!(schedule.next_at(), Some(at(crash + 15)));
        }
    }

    #[test]
    fn late_timers_run_in_the_order_of_their_times() {
        let start = testbed::some_instant();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut schedule = Schedule::default();
        schedule.set(Timer::Replace, at(2));
        schedule.set(Timer::Watchdog, at(1));
        schedule.set(Timer::EndStart, at(60));
        let due = [(); 3].map(|()| schedule.take_due(at(5)));
        assert_eq!(due, [Some(Timer::Watchdog), Some(Timer::Replace), None]);
    }
}
