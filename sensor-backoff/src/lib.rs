//! The pauses between one failure and the next try.

#![forbid(clippy::disallowed_methods)]

use std::{
    hash::{BuildHasher as _, RandomState},
    time::Duration,
};

/// Pauses that grow with each failure, up to a limit.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    next: Duration,
    doubles: bool,
    has_jitter: bool,
}

impl Backoff {
    /// Each pause is twice the one before.
    pub const fn doubling(first: Duration, longest: Duration) -> Self {
        Self { first, longest, next: first, doubles: true, has_jitter: false }
    }

    /// Each pause is longer than the one before by `first`.
    pub const fn linear(first: Duration, longest: Duration) -> Self {
        Self { doubles: false, ..Self::doubling(first, longest) }
    }

    /// Makes each pause longer by up to a half, so that many nodes do not ask one server in step.
    pub const fn with_jitter(self) -> Self {
        Self { has_jitter: true, ..self }
    }

    /// The pause after one more failure.
    pub fn next_pause(&mut self) -> Duration {
        self.next_pause_of_at_least(Duration::ZERO)
    }

    /// The same, where the server has asked for a pause.
    pub fn next_pause_of_at_least(&mut self, asked: Duration) -> Duration {
        let own = self.next;
        self.next = self.longest.min(own + if self.doubles { own } else { self.first });
        let pause = own.max(asked);
        if self.has_jitter { pause + jitter(pause / 2) } else { pause }
    }

    /// Whether the pauses have stopped growing.
    pub fn is_at_limit(&self) -> bool {
        self.next == self.longest
    }

    pub fn reset(&mut self) {
        self.next = self.first;
    }
}

/// A random time of up to `most`.
pub fn jitter(most: Duration) -> Duration {
    let noise = RandomState::new().hash_one(()) as u32;
    most.mul_f64(f64::from(noise) / f64::from(u32::MAX))
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn pauses_grow_to_their_limit_and_begin_again() {
        for (mut backoff, expected) in [
            (Backoff::doubling(SECOND, 5 * SECOND), [1, 2, 4, 5, 5, 5]),
            (Backoff::linear(SECOND, 5 * SECOND), [1, 2, 3, 4, 5, 5]),
        ] {
            assert_eq!([(); 6].map(|()| backoff.next_pause().as_secs()), expected);
            backoff.reset();
            assert_eq!(backoff.next_pause_of_at_least(9 * SECOND), 9 * SECOND);
            assert_eq!(backoff.next_pause_of_at_least(SECOND), 2 * SECOND);
        }
    }

    #[test]
    fn jitter_adds_up_to_a_half_and_differs() {
        let mut backoff = Backoff::doubling(2 * SECOND, 2 * SECOND).with_jitter();
        let pauses = HashSet::from([(); 20].map(|()| backoff.next_pause()));
        assert!(pauses.len() > 1);
        assert!(pauses.iter().all(|pause| (2 * SECOND..=3 * SECOND).contains(pause)));
    }
}
