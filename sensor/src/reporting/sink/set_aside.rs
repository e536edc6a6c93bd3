//! The incidents that a receiver has refused while it took later ones.
//!
//! A receiver may refuse an incident for ever, for its size or its words, and a container chooses both.
//! It may also refuse it only for a while. So the sink goes on, and offers it again from time to time.

#![forbid(clippy::disallowed_methods)]

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use sensor_backoff::Backoff;

const BACKOFF: Backoff = Backoff::doubling(Duration::from_secs(1), Duration::from_secs(120));
/// Beyond these, one is given up before its time.
const MAX_SET_ASIDE: usize = 1_000;

struct Entry {
    /// When it may be given up.
    deadline: Instant,
    due: Instant,
    backoff: Backoff,
    last_refused: Option<Instant>,
}

pub struct SetAside {
    entries: BTreeMap<u64, Entry>,
    give_up_after: Duration,
    /// When the receiver last took any incident.
    last_taken: Option<Instant>,
}

impl SetAside {
    pub fn new(give_up_after: Duration) -> Self {
        Self { entries: BTreeMap::new(), give_up_after, last_taken: None }
    }

    /// It is due at once. `age` is how long ago it was first refused.
    pub fn add(&mut self, seq: u64, age: Duration, now: Instant) {
        let deadline = now + self.give_up_after.saturating_sub(age);
        self.entries
            .insert(seq, Entry { deadline, due: now, backoff: BACKOFF, last_refused: None });
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn remove(&mut self, seq: u64) {
        self.entries.remove(&seq);
    }

    /// The one to offer next, and when.
    pub fn next(&self) -> Option<(Instant, u64)> {
        self.entries.iter().map(|(seq, entry)| (entry.due, *seq)).min()
    }

    /// Those go before new incidents, to keep the order where a receiver has just been mended.
    pub fn is_first_offer(&self, seq: u64) -> bool {
        self.entries.get(&seq).is_some_and(|entry| entry.last_refused.is_none())
    }

    pub fn note_taken(&mut self, now: Instant) {
        self.last_taken = Some(now);
    }

    /// Notes one more refusal. True if it is to be given up, which needs proof that the receiver still
    /// takes others: one that refuses all is broken, and will be mended.
    pub fn note_refused(&mut self, seq: u64, now: Instant) -> bool {
        let is_full = self.entries.len() > MAX_SET_ASIDE;
        let Some(entry) = self.entries.get_mut(&seq) else { return false };
        let has_taken_since = |at| self.last_taken.is_some_and(|taken| taken >= at);
        let is_hopeless = has_taken_since(entry.deadline)
            || (is_full && entry.last_refused.is_some_and(has_taken_since));
        entry.last_refused = Some(now);
        entry.due = now + entry.backoff.next_pause();
        is_hopeless
    }
}
