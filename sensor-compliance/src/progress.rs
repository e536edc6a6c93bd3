//! How far this process's checks have got, for a person who waits for them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const BAR_WIDTH: u64 = 20;

pub(super) struct Count(AtomicU64);

pub(super) static CONTAINERS: Count = Count(AtomicU64::new(0));
pub(super) static BEGUN: Count = Count(AtomicU64::new(0));
pub(super) static TAGS: Count = Count(AtomicU64::new(0));
pub(super) static TAGS_DONE: Count = Count(AtomicU64::new(0));
pub(super) static FILES: Count = Count(AtomicU64::new(0));
pub(super) static BYTES: Count = Count(AtomicU64::new(0));

impl Count {
    pub fn add(&self, more: usize) {
        self.0.fetch_add(more as u64, Relaxed);
    }
}

pub fn progress() -> String {
    let [all, begun, files, bytes] =
        [&CONTAINERS, &BEGUN, &FILES, &BYTES].map(|count| count.0.load(Relaxed));
    let [tags, done] = [&TAGS, &TAGS_DONE].map(|count| count.0.load(Relaxed));
    let which = if let Some(filled) = (BAR_WIDTH * done).checked_div(tags) {
        let bar = String::from_iter((0..BAR_WIDTH).map(|at| if at < filled { '#' } else { '-' }));
        format!(" [{bar}] {done} of {tags} tags")
    } else if all > 0 {
        format!(" container {begun} of {all}")
    } else {
        String::new()
    };
    format!("Checking{which}: {files} files seen, {} MiB searched", bytes >> 20)
}
