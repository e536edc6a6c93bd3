//! Whether an engine answers, and what follows from its outages.

#![forbid(clippy::disallowed_methods)]

use std::time::{Duration, Instant};

use crate::answer::Kind;

/// How long the containers of an engine that has gone down are taken to run on.
const RESTART: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Availability {
    /// What it was when it last answered.
    pub kind: Option<Kind>,
    /// Why it does not answer now.
    pub error: Option<String>,
    /// When it last answered a look.
    seen_at: Option<Instant>,
    /// It has failed since then.
    was_down: bool,
}

impl Availability {
    pub fn note_answer(&mut self, kind: Kind) {
        self.kind = Some(kind);
        self.error = None;
    }

    pub fn note_failure(&mut self, error: &anyhow::Error) {
        self.error = Some(format!("{error:#}"));
        self.was_down = true;
    }

    /// It has answered a look. True if that is news: it is the first, or the first after a failure.
    pub fn note_look(&mut self, kind: Kind, now: Instant) -> bool {
        self.note_answer(kind);
        let is_first = self.seen_at.replace(now).is_none();
        let is_back = std::mem::take(&mut self.was_down);
        is_first || is_back
    }

    /// Whether it has been down for so long that its containers are taken to have ended.
    pub fn is_gone(&self, now: Instant) -> bool {
        self.error.is_some() && self.seen_at.is_some_and(|at| at + RESTART < now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_engine_is_gone_a_minute_after_its_last_answer_and_its_return_is_news() {
        let start = testbed::some_instant();
        let at = |seconds| start + Duration::from_secs(seconds);
        let failure = anyhow::anyhow!("refused");
        let mut engine = Availability::default();
        engine.note_failure(&failure);
        assert!(!engine.is_gone(at(100)), "it has never listed a container");
        assert_eq!([100, 105].map(|now| engine.note_look(Kind::Docker, at(now))), [true, false]);
        engine.note_failure(&failure);
        assert_eq!([165, 166].map(|now| engine.is_gone(at(now))), [false, true]);

        // A question may find it back before a look does.
        engine.note_answer(Kind::Docker);
        assert!(!engine.is_gone(at(200)));
        assert_eq!([200, 205].map(|now| engine.note_look(Kind::Docker, at(now))), [true, false]);
    }
}
