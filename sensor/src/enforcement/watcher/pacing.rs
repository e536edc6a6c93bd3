//! Decides when a watcher does the work that may take long, so that it spends only a share of its time so.

#![forbid(clippy::disallowed_methods)]

use std::time::{Duration, Instant};

/// A watcher that fell behind catches up after this long, and spends at most a fifth of its time so.
const CATCH_UP: Duration = Duration::from_millis(500);
/// A baseline is stored at most this often.
const BETWEEN_BASELINES: Duration = Duration::from_secs(1);
/// It is stored this soon after a change that was not reported.
const AFTER_IGNORED: Duration = Duration::from_secs(30);
/// A watcher spends at most this part of its time on its baseline.
const BASELINE_SHARE: u32 = 50;

/// When to make up for what was left under overload.
pub struct CatchUpTimes {
    pub due: Option<Instant>,
    pause: Duration,
}

impl Default for CatchUpTimes {
    fn default() -> Self {
        Self { due: None, pause: CATCH_UP }
    }
}

impl CatchUpTimes {
    pub fn note_behind(&mut self, now: Instant) {
        self.due.get_or_insert(now + self.pause);
    }

    pub fn note_done(&mut self, took: Duration) {
        *self = Self { due: None, pause: CATCH_UP.max(4 * took) };
    }
}

/// When to store the baseline.
#[derive(Default)]
pub struct BaselineTimes {
    pub due: Option<Instant>,
    /// The earliest time for the next.
    rested: Option<Instant>,
}

impl BaselineTimes {
    fn store_by(&mut self, latest: Instant) {
        let at = self.rested.map_or(latest, |rested| rested.max(latest));
        self.due = Some(self.due.map_or(at, |due| due.min(at)));
    }

    /// What the watcher knows has changed, and the next sensor must not report that again.
    pub fn note_report(&mut self, now: Instant) {
        self.store_by(now);
    }

    /// The workload is new, or its rules are. Many containers end before the pause does.
    pub fn note_new_files(&mut self, now: Instant) {
        self.store_by(now + BETWEEN_BASELINES);
    }

    pub fn note_event(&mut self, now: Instant) {
        self.store_by(now + AFTER_IGNORED);
    }

    pub fn note_stored(&mut self, began: Instant, took: Duration) {
        self.due = None;
        self.rested = Some(began + BETWEEN_BASELINES.max(BASELINE_SHARE * took));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives the time that is so many milliseconds into a test.
    fn clock() -> impl Fn(u64) -> Instant {
        let start = testbed::some_instant();
        move |milliseconds| start + Duration::from_millis(milliseconds)
    }

    #[test]
    fn a_watcher_that_stays_behind_does_not_put_off_its_catch_up() {
        let at = clock();
        let mut times = CatchUpTimes::default();
        times.note_behind(at(0));
        times.note_behind(at(400));
        assert_eq!(times.due, Some(at(500)));
    }

    #[test]
    fn a_slow_catch_up_is_followed_by_a_pause_four_times_as_long() {
        let at = clock();
        let mut times = CatchUpTimes::default();
        for (took, pause) in [(2000, 8000), (10, 500)] {
            times.note_done(Duration::from_millis(took));
            assert_eq!(times.due, None);
            times.note_behind(at(0));
            assert_eq!(times.due, Some(at(pause)));
        }
    }

    #[test]
    fn a_baseline_is_stored_as_soon_as_its_most_urgent_reason_asks() {
        let at = clock();
        let mut times = BaselineTimes::default();
        times.note_event(at(0));
        assert_eq!(times.due, Some(at(30_000)));
        times.note_new_files(at(100));
        assert_eq!(times.due, Some(at(1100)));
        times.note_report(at(200));
        times.note_event(at(300));
        assert_eq!(times.due, Some(at(200)));
    }

    #[test]
    fn baselines_are_a_second_apart_and_take_a_fiftieth_of_the_time_at_most() {
        let at = clock();
        for (took, next) in [(1, 1000), (100, 5000)] {
            let mut times = BaselineTimes::default();
            times.note_stored(at(0), Duration::from_millis(took));
            assert_eq!(times.due, None);
            times.note_report(at(took));
            assert_eq!(times.due, Some(at(next)));
        }
    }
}
