//! Things that are reported after a short wait, unless an event settles them first.

use std::{
    borrow::Borrow,
    collections::HashMap,
    hash::Hash,
    time::{Duration, Instant},
};

/// A write is reported at the close, or after this long.
pub const DELAY: Duration = Duration::from_millis(200);

pub struct Delayed<K, V = ()> {
    waiting: HashMap<K, (Instant, V)>,
    /// The earliest of their times, or earlier.
    due: Option<Instant>,
}

impl<K, V> Default for Delayed<K, V> {
    fn default() -> Self {
        Self { waiting: HashMap::new(), due: None }
    }
}

impl<K: Hash + Eq, V: Default> Delayed<K, V> {
    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    /// One that waits already keeps its time.
    pub fn add(&mut self, key: K, at: Instant) -> &mut V {
        self.due = Some(self.due.map_or(at, |due| due.min(at)));
        &mut self.waiting.entry(key).or_insert_with(|| (at, V::default())).1
    }

    pub fn has_any_due_by(&self, latest: Instant) -> bool {
        self.waiting.values().any(|(at, _)| *at <= latest)
    }

    pub fn count(&self) -> usize {
        self.waiting.len()
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.waiting.get(key).map(|(_, value)| value)
    }

    pub fn remove<Q: Hash + Eq + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        // Hashing a path is not free, and most often nothing waits.
        if self.waiting.is_empty() {
            None
        } else {
            self.waiting.remove(key).map(|(_, value)| value)
        }
    }

    /// Takes out those whose time has come. The rest are looked at again in batches.
    pub fn take_due(&mut self, now: Instant) -> Vec<(K, V)> {
        let due = self.waiting.extract_if(|_, (at, _)| *at <= now);
        let due = due.map(|(key, (_, value))| (key, value)).collect();
        self.due = self.waiting.values().map(|(at, _)| *at).min().map(|at| at.max(now + DELAY / 4));
        due
    }
}
