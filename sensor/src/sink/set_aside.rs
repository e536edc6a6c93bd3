//! The incidents that a receiver has refused while it took later ones.
//!
//! A receiver may refuse an incident for ever, for its size or its words, and a container chooses both.
//! It may also refuse it only for a while. So the sink goes on, and offers it again from time to time.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant, SystemTime},
};

use anyhow::Result;

use crate::store::{Progress, Repeat};

const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(120);
/// Beyond these, one is given up before its time.
const MAX_SET_ASIDE: usize = 1_000;

struct Entry {
    /// When it may be given up.
    deadline: Instant,
    due: Instant,
    pause: Duration,
    last_refused: Option<Instant>,
}

pub struct SetAside {
    entries: BTreeMap<u64, Entry>,
    give_up_after: Duration,
    /// When the receiver last took any incident.
    last_taken: Option<Instant>,
}

fn seconds_since_epoch() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

impl SetAside {
    pub fn load(progress: &Progress, give_up_after: Duration, now: Instant) -> Result<Self> {
        let mut all = Self { entries: BTreeMap::new(), give_up_after, last_taken: None };
        for (seq, since) in progress.repeats(Repeat::Refused)? {
            all.enter(seq, Duration::from_secs(seconds_since_epoch().saturating_sub(since)), now);
        }
        Ok(all)
    }

    fn enter(&mut self, seq: u64, age: Duration, now: Instant) {
        let deadline = now + self.give_up_after.saturating_sub(age);
        self.entries
            .insert(seq, Entry { deadline, due: now, pause: SHORTEST_PAUSE, last_refused: None });
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// They are due at once. If they cannot be stored, they are kept in memory all the same.
    pub fn add(&mut self, progress: &mut Progress, seqs: &[u64], now: Instant) -> Result<()> {
        seqs.iter().for_each(|seq| self.enter(*seq, Duration::ZERO, now));
        let since = Some(seconds_since_epoch());
        progress.set_repeats(Repeat::Refused, seqs.iter().map(|seq| (*seq, since)))
    }

    pub fn remove(&mut self, progress: &mut Progress, seq: u64) {
        self.entries.remove(&seq);
        // If the disk does not take this, it is only sent again after a restart.
        let _ = progress.set_repeats(Repeat::Refused, [(seq, None)]);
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
        entry.due = now + entry.pause;
        entry.pause = LONGEST_PAUSE.min(entry.pause * 3 / 2);
        is_hopeless
    }
}
