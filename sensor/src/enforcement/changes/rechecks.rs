//! Finds the writes that raise no event: those through a shared mapping.
//!
//! On most file systems the close comes when the mapping ends, which may be never. An overlay tells of it
//! as soon as the descriptor is closed. So a file is looked at again soon after such a close, and the
//! files of custom rules are looked at from time to time.

use std::{
    cell::LazyCell,
    collections::HashSet,
    time::{Duration, Instant, SystemTime},
};

use sensor_backoff::Backoff;
use sensor_kernel::{clock::Moment, file::FileId};

use super::{delayed::Delayed, findings::WatchedFiles};
use crate::enforcement::coverage::{Content, Coverage, Node, Tree};

/// The pauses between the looks at a file after its close.
const PAUSES: Backoff = Backoff::doubling(Duration::from_secs(1), LONGEST_PAUSE);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// The pause between two looks at all files grows with their number, from the second.
const PAUSE_PER_FILE: Duration = Duration::from_millis(500);
const SHORTEST_ROUND: Duration = Duration::from_secs(5);
/// How long a difference waits for an event that explains it.
const GRACE: Duration = Duration::from_secs(1);
const MAX_FOLLOWED: usize = 256;
/// A second store to a page does not set the file's time, so a followed file up to this size is hashed.
const MAX_REHASHED: u64 = 64 << 10;

#[derive(Default)]
pub struct Rechecks {
    /// The files that may still be mapped, each with its further pauses.
    followed: Delayed<FileId, Option<Backoff>>,
    /// Those that are no longer followed, and are looked at with the files of custom rules.
    once_written: HashSet<FileId>,
    next_round: Option<Instant>,
    /// The files of the last round, with the version of the index that they were chosen from.
    round: Option<(u64, Vec<FileId>)>,
    differing: Delayed<FileId>,
}

fn has_changed(coverage: &Coverage<impl Tree>, node: &Node, may_hash: bool) -> bool {
    let known = &node.content;
    let now = if may_hash && known.size <= MAX_REHASHED && known.sha256.is_some() {
        coverage.open(node.target.id).and_then(|(file, _)| coverage.tree.content(&file, None))
    } else {
        coverage.open(node.target.id).map(|(_, now)| Content::unread(&now))
    };
    !known.is_stale && now.is_some_and(|now| known.differs(&now))
}

/// A time that is at most `pause` from now. All workloads' rounds fall on the same moments, so that an idle
/// sensor wakes seldom.
fn round_within(pause: Duration, now: Moment) -> Instant {
    let latest = (now.wall + pause).duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let past_round = latest.as_nanos() % SHORTEST_ROUND.as_nanos();
    now.instant + pause - Duration::from_nanos(past_round as u64)
}

impl Rechecks {
    pub fn due(&self) -> Option<Instant> {
        [self.followed.due(), self.next_round, self.differing.due()].into_iter().flatten().min()
    }

    /// Has the files of a new plan's custom rules looked at.
    pub fn begin(&mut self, now: Moment) {
        self.next_round = Some(round_within(SHORTEST_ROUND, now));
        self.round = None;
    }

    fn look_again(&mut self, id: FileId, mut pauses: Backoff, now: Moment) {
        let at = now.instant + pauses.next_pause();
        *self.followed.add(id, at) = Some(pauses);
    }

    pub fn follow(&mut self, id: FileId, now: Moment) {
        if self.followed.count() < MAX_FOLLOWED {
            self.followed.remove(&id);
            self.look_again(id, PAUSES, now);
        } else {
            self.leave_to_rounds(id, now);
        }
    }

    fn leave_to_rounds(&mut self, id: FileId, now: Moment) {
        self.once_written.insert(id);
        self.next_round.get_or_insert_with(|| round_within(LONGEST_PAUSE, now));
        self.round = None;
    }

    /// An event has come that tells of this file's change.
    pub fn explained(&mut self, id: FileId) {
        self.differing.remove(&id);
    }

    fn files_of_round(&mut self, coverage: &Coverage<impl Tree>) -> &[FileId] {
        let Coverage { index, needs, .. } = coverage;
        self.round.take_if(|(version, _)| *version != index.version());
        let (_, files) = self.round.get_or_insert_with(|| {
            self.once_written.retain(|id| index.get(*id).is_some());
            let is_custom = |node: &Node| {
                let mut rulings =
                    node.bindings.iter().flat_map(|it| needs.plan.rulings_of(&it.name));
                rulings.any(|ruling| !ruling.rule().is_predefined())
            };
            let is_due =
                |node: &Node| self.once_written.contains(&node.target.id) || is_custom(node);
            (index.version(), index.ids_where(|node| node.target.remote.is_none() && is_due(node)))
        });
        files
    }

    /// Looks at the files that are due. Gives those whose change no event has explained.
    pub fn take_due(&mut self, files: &WatchedFiles<impl Tree>) -> Vec<FileId> {
        let now = files.now;
        let coverage = &files.coverage;
        let unexplained =
            self.differing.take_due(now.instant).into_iter().map(|(id, ())| id).collect();
        let mut due = Vec::new();
        for (id, pauses) in self.followed.take_due(now.instant) {
            let Some(node) = coverage.index.get(id) else { continue };
            due.push((node, true));
            match pauses.filter(|it| !it.is_at_limit()) {
                Some(pauses) => self.look_again(id, pauses, now),
                None => self.leave_to_rounds(id, now),
            }
        }
        if self.next_round.take_if(|at| *at <= now.instant).is_some() {
            let round = self.files_of_round(coverage);
            due.extend(round.iter().filter_map(|id| Some((coverage.index.get(*id)?, false))));
            let pause = (PAUSE_PER_FILE * round.len() as u32).clamp(SHORTEST_ROUND, LONGEST_PAUSE);
            let mut rulings = coverage.needs.plan.rulings().iter();
            self.next_round = if round.is_empty() {
                rulings
                    .any(|it| !it.rule().is_predefined())
                    .then(|| round_within(LONGEST_PAUSE, now))
            } else {
                Some(round_within(pause, now))
            };
        }
        let running = LazyCell::new(|| (files.running)());
        for (node, may_hash) in due {
            if !files.has_ignored_writer(&node.names(), || &running[..])
                && has_changed(coverage, node, may_hash)
            {
                self.differing.add(node.target.id, now.instant + GRACE);
            }
        }
        unexplained
    }
}
