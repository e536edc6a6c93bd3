//! When to ask the engines about one container. "Not yet known" is never final.

#![forbid(clippy::disallowed_methods)]

use std::time::{Duration, Instant};

use sensor_backoff::Backoff;

const BACKOFF: Backoff = Backoff::doubling(Duration::from_millis(100), Duration::from_secs(10));

/// One question is out at a time.
pub struct Inquiry {
    /// When the question that is out was put.
    out_since: Option<Instant>,
    /// When the last question that has been answered was put.
    answered: Option<Instant>,
    /// When to put the next.
    next: Option<Instant>,
    backoff: Backoff,
}

impl Inquiry {
    pub fn new(now: Instant) -> Self {
        Self { out_since: None, answered: None, next: Some(now), backoff: BACKOFF }
    }

    /// Something has happened that may change the answer.
    pub fn ask_again(&mut self, now: Instant) {
        self.next = Some(now);
        self.backoff.reset();
    }

    pub fn due_at(&self) -> Option<Instant> {
        if self.out_since.is_some() { None } else { self.next }
    }

    pub fn put(&mut self, now: Instant) {
        self.out_since = Some(now);
        self.next = None;
    }

    pub fn take_answer(&mut self) {
        self.answered = self.out_since.take();
    }

    /// Has the question put again, after a pause that grows.
    pub fn retry_later(&mut self, now: Instant) {
        self.next.get_or_insert(now + self.backoff.next_pause());
    }

    pub fn has_answer(&self) -> bool {
        self.answered.is_some()
    }

    /// Whether the last answer tells how things stood at that time or later.
    pub fn has_answer_since(&self, time: Instant) -> bool {
        self.answered.is_some_and(|put| put >= time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_to_an_earlier_question_does_not_settle_a_later_one() {
        let start = testbed::some_instant();
        let at = |milliseconds| start + Duration::from_millis(milliseconds);
        let mut inquiry = Inquiry::new(at(0));
        inquiry.put(at(0));
        inquiry.ask_again(at(5));
        assert_eq!(inquiry.due_at(), None);
        inquiry.take_answer();
        inquiry.retry_later(at(6));
        assert!(!inquiry.has_answer_since(at(5)));
        assert_eq!(inquiry.due_at(), Some(at(5)));
        inquiry.put(at(7));
        inquiry.take_answer();
        assert!(inquiry.has_answer_since(at(5)));
    }

    #[test]
    fn the_question_is_put_again_for_ever_with_pauses_that_grow_to_a_limit() {
        let now = testbed::some_instant();
        let mut inquiry = Inquiry::new(now);
        let pauses = [(); 9].map(|()| {
            inquiry.put(now);
            inquiry.take_answer();
            inquiry.retry_later(now);
            (inquiry.due_at().unwrap() - now).as_millis()
        });
        assert_eq!(pauses, [100, 200, 400, 800, 1600, 3200, 6400, 10_000, 10_000]);
    }
}
