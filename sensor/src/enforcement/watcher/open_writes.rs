//! Finds the opens under `block_write` that were for writing, while their files are still open.
//!
//! Without this, Discover would not learn a database before its first shutdown.

#![forbid(clippy::disallowed_methods)]

use std::{
    collections::HashMap,
    path::PathBuf,
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use sensor_kernel::procfs::Proc;

use crate::enforcement::inbox::{ObservedOpen, Undecided};

/// Most files are closed by then, and one look at a process serves all of its opens.
const DELAY: Duration = Duration::from_millis(250);
/// Further ones are judged at their close.
const MAX_WAITING: usize = 1024;

#[derive(Default)]
pub struct OpenWrites {
    waiting: Vec<Undecided>,
    pub due: Option<Instant>,
}

impl OpenWrites {
    pub fn add(&mut self, open: Undecided, now: Instant) {
        if self.waiting.len() < MAX_WAITING {
            self.waiting.push(open);
            self.due.get_or_insert(now + DELAY);
        }
    }

    /// Empties the list, and gives those that are still to be judged as writes.
    pub fn take(&mut self) -> Vec<ObservedOpen> {
        self.due = None;
        let mut written = HashMap::<u32, Vec<PathBuf>>::new();
        let mut is_write = |Undecided { open, is_judged }: &Undecided| {
            let Some(path) = &open.path else { return false };
            let process = &open.actor.process;
            let opener = Proc(process.pid);
            let files = || opener.written_files().collect();
            written.entry(opener.0).or_insert_with(files).contains(path)
                && opener.lives_since(process.born)
                && !is_judged.swap(true, Relaxed)
        };
        std::mem::take(&mut self.waiting)
            .into_iter()
            .filter(|it| is_write(it))
            .map(|it| it.open)
            .collect()
    }
}
