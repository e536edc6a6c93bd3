//! The files that were closed after no visible write, and are to be hashed once for all those closes.
//!
//! A store through a mapping may leave a file's size and times as they were, so only a hash shows it. But a
//! database opens its files for writing many times a second, and mostly writes nothing.

use std::time::{Duration, Instant};

use sensor_kernel::file::FileId;

use super::{budget, delayed::Delayed};
use crate::reporting::incident::Actor;

/// How long the closes of a small file, and of a large one, are gathered.
const SMALL_FILE_PAUSE: Duration = Duration::from_secs(1);
const LARGE_FILE_PAUSE: Duration = Duration::from_secs(5);
pub const LONGEST_PAUSE: Duration = LARGE_FILE_PAUSE;

/// Who has closed a file since it was last hashed.
#[derive(Default)]
pub enum Closers {
    #[default]
    Nobody,
    /// Only programs whose changes are ignored.
    Ignored,
    /// The process is named if all ran the same program.
    Reported(Option<Actor>),
}

#[derive(Default)]
pub struct Closes(Delayed<FileId, Closers>);

impl Closes {
    pub fn due(&self) -> Option<Instant> {
        self.0.due()
    }

    pub fn is_gathering(&self, id: FileId) -> bool {
        self.0.get(&id).is_some()
    }

    /// Begins to gather a file's closes, unless that has begun.
    pub fn gather(&mut self, id: FileId, size: u64, now: Instant) -> &mut Closers {
        let pause = if budget::is_small(size) { SMALL_FILE_PAUSE } else { LARGE_FILE_PAUSE };
        self.0.add(id, now + pause)
    }

    pub fn take_due(&mut self, now: Instant) -> Vec<(FileId, Closers)> {
        self.0.take_due(now)
    }
}

impl Closers {
    pub fn add_ignored(&mut self) {
        if matches!(self, Self::Nobody) {
            *self = Self::Ignored;
        }
    }

    pub fn add_reported(&mut self, closer: Option<&Actor>) {
        let Self::Reported(first) = self else {
            *self = Self::Reported(closer.cloned());
            return;
        };
        let is_same = |first: &mut Actor| {
            closer.is_some_and(|it| it.process.program.inode == first.process.program.inode)
        };
        first.take_if(|first| !is_same(first));
    }
}
