//! When the engines are asked whether they are there, and what they run.

#![forbid(clippy::disallowed_methods)]

use std::time::{Duration, Instant};

/// The shortest time between two rounds.
pub const SHORT_PAUSE: Duration = Duration::from_secs(1);
const LONG_PAUSE: Duration = Duration::from_secs(5);
/// After a hint: one round in which a container may not be listed yet, and two that list it.
const ROUNDS_AFTER_HINT: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Round {
    /// It only finds out which engines answer.
    Probe,
    List,
    /// It lists, and wakes an idle Podman for that.
    Urgent,
}

pub struct Rounds {
    urgent: u32,
    list_at: Instant,
}

impl Rounds {
    pub fn new(now: Instant) -> Self {
        Self { urgent: ROUNDS_AFTER_HINT, list_at: now }
    }

    /// A container may be running of which the kernel has not told.
    pub fn take_hint(&mut self) {
        self.urgent = ROUNDS_AFTER_HINT;
    }

    pub fn begin(&mut self, now: Instant) -> Round {
        if self.urgent == 0 && now < self.list_at {
            return Round::Probe;
        }
        self.list_at = now + LONG_PAUSE;
        let round = if self.urgent > 0 { Round::Urgent } else { Round::List };
        self.urgent = self.urgent.saturating_sub(1);
        round
    }

    /// When the next is due, now that the short pause is over.
    pub fn next_at(&self, all_answer: bool, now: Instant) -> Instant {
        if all_answer && self.urgent == 0 { self.list_at } else { now }
    }
}

#[cfg(test)]
mod tests {
    use super::{Round::*, *};

    /// The next rounds, each with its second from `start`.
    fn run(
        rounds: &mut Rounds,
        start: Instant,
        all_answer: bool,
        count: usize,
    ) -> Vec<(u64, Round)> {
        let mut now = start;
        let round = |_| {
            let round = ((now - start).as_secs(), rounds.begin(now));
            now = rounds.next_at(all_answer, now + SHORT_PAUSE);
            round
        };
        (0..count).map(round).collect()
    }

    #[test]
    fn three_urgent_rounds_follow_the_start_and_each_hint() {
        let start = testbed::some_instant();
        let mut rounds = Rounds::new(start);
        let expected = [(0, Urgent), (1, Urgent), (2, Urgent), (7, List), (12, List)];
        assert_eq!(run(&mut rounds, start, true, 5), expected);
        rounds.take_hint();
        assert_eq!(run(&mut rounds, start + Duration::from_secs(13), true, 5), expected);
    }

    #[test]
    fn an_engine_that_is_down_is_probed_each_second_and_the_others_are_listed_as_ever() {
        let start = testbed::some_instant();
        let rounds = run(&mut Rounds::new(start), start, false, 9);
        let expected = [(3, Probe), (4, Probe), (5, Probe), (6, Probe), (7, List), (8, Probe)];
        assert_eq!(rounds[3..], expected);
    }
}
