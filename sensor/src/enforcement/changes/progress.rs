//! Moves a workload's changes on from their events to their reports, each step when it is due.

use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use sensor_kernel::{clock::Moment, file::FileId};

use super::{
    catch_up::CatchUp,
    closes,
    delayed::DELAY,
    entries::{Entries, FoundPaths},
    findings::WatchedFiles,
    first_hashes::FirstHashes,
    settling,
    swap_files::SwapFiles,
    unsettled,
    writes::Writes,
};
use crate::{
    enforcement::{coverage::Tree, inbox::Change},
    reporting::incident::Actor,
};

pub struct Changes<T: Tree> {
    pub files: WatchedFiles<T>,
    pub(super) writes: Writes,
    pub(super) first_hashes: FirstHashes,
    swap_files: SwapFiles,
    found: FoundPaths,
    catch_up: CatchUp,
    /// Set whenever findings have gone out.
    has_reported: bool,
}

impl<T: Tree> Changes<T> {
    pub fn new(files: WatchedFiles<T>) -> Self {
        Self {
            files,
            writes: Writes::default(),
            first_hashes: FirstHashes::default(),
            swap_files: SwapFiles::default(),
            found: FoundPaths::default(),
            catch_up: CatchUp::default(),
            has_reported: false,
        }
    }

    /// When something that waits is to be reported.
    pub fn due(&self) -> Option<Instant> {
        let delayed = self.writes.report_at().into_iter().chain(self.found.due()).min();
        let delayed = delayed.map(|at| at + self.extra_wait());
        let times = [delayed, self.writes.look_at(), self.unsettled_due(), self.swap_files_due()];
        times.into_iter().flatten().min()
    }

    /// How much longer a finding waits for the event that would complete it. That event may be among those
    /// that the watcher has yet to take.
    fn extra_wait(&self) -> Duration {
        if self.files.guard().inbox.is_empty() { Duration::ZERO } else { unsettled::LONGEST }
    }

    /// Whether a change that was taken by this time still waits for the event that would complete it.
    pub(super) fn has_delayed_from(&self, taken: Instant) -> bool {
        self.found.has_any_due_by(taken + DELAY) || self.writes.has_any_to_report_by(taken + DELAY)
    }

    fn unsettled_due(&self) -> Option<Instant> {
        self.files.unsettled.due(!self.files.guard().inbox.is_empty())
    }

    /// The look for ended editors waits for the unsettled findings, which may tell of their swap files.
    fn swap_files_due(&self) -> Option<Instant> {
        if self.files.unsettled.is_empty() { self.swap_files.due } else { None }
    }

    fn finish_due(&mut self, latest: Instant) {
        let mut found = self.found.take_due(latest);
        found.sort_by(|(one, _), (other, _)| one.cmp(other));
        for (path, maker) in &found {
            self.entries().report_without_creator(path, maker.as_ref());
        }
        self.writes.report_due(&mut self.files, latest);
    }

    pub fn report_due(&mut self, now: Moment) {
        self.files.now = now;
        let now = now.instant;
        self.finish_due(now - self.extra_wait());
        self.writes.check_closed(&mut self.files, now);
        self.writes.recheck_due(&mut self.files);
        if self.unsettled_due().is_some_and(|at| at <= now) {
            self.settle();
        }
        if self.swap_files_due().is_some_and(|at| at <= now) {
            self.report_abandoned_swap_files();
        }
    }

    pub(super) fn report_abandoned_swap_files(&mut self) {
        let abandoned = self.swap_files.take_abandoned(&self.files);
        settling::report(&self.files, abandoned);
    }

    /// Hashes the files that were closed, without waiting for further closes.
    pub(super) fn check_all_closed(&mut self, now: Moment) {
        self.files.now = now;
        self.writes.check_closed(&mut self.files, now.instant + closes::LONGEST_PAUSE);
    }

    fn settle(&mut self) {
        self.has_reported |= !self.files.unsettled.is_empty();
        settling::settle(&mut self.files, &mut self.swap_files);
    }

    /// For a watcher's end. A save that is under way is reported step by step.
    pub fn report_all(&mut self, now: Moment) {
        self.files.now = now;
        self.finish_due(now.instant + DELAY);
        self.check_all_closed(now);
        self.settle();
        settling::report(&self.files, self.swap_files.take_all());
    }

    fn entries(&mut self) -> Entries<'_, T> {
        let Self { files, writes, found, catch_up, .. } = self;
        Entries { files, writes, found, catch_up }
    }

    pub fn take(&mut self, change: &Change, now: Moment) {
        self.files.now = now;
        self.entries().take(change);
        if self.files.unsettled.is_full() {
            self.settle();
        }
    }

    pub fn name_creator(&mut self, path: &Path, actor: Option<&Actor>) {
        self.entries().name_creator(path, actor);
    }

    /// Takes a write or a close whose process has come by itself.
    pub fn take_write(&mut self, events: u64, id: FileId, actor: Option<&Actor>) {
        self.writes.take(&mut self.files, events, id, actor);
    }

    /// Hashes the files that have just been marked, or leaves them to [`hash_next`](Self::hash_next).
    pub fn begin_hashing(&mut self, new: &[Arc<Path>]) {
        self.first_hashes.begin(&mut self.files.coverage, new);
        self.first_hashes.renew_copies(&mut self.files.coverage);
    }

    pub fn has_files_to_hash(&self) -> bool {
        self.first_hashes.has_work()
    }

    pub fn hash_next(&mut self) {
        self.first_hashes.take_next(&mut self.files.coverage);
    }

    /// Looks for the changes to files that were marked only after the workload was let go.
    pub fn check_marked_late(&mut self, late: &[Arc<Path>]) {
        self.writes.look_for_unexplained(&self.files, late);
    }

    /// Begins the regular looks for writes that raise no event, under a new plan.
    pub fn begin_rechecks(&mut self, now: Moment) {
        self.writes.rechecks.begin(now);
    }

    /// Whether findings have gone out since the last call.
    pub fn take_has_reported(&mut self) -> bool {
        std::mem::take(&mut self.has_reported)
    }

    /// Whether every change that is known has been reported.
    pub fn is_settled(&self) -> bool {
        self.files.unsettled.is_empty() && !self.is_behind()
    }

    pub fn is_behind(&self) -> bool {
        self.catch_up.is_behind()
    }

    pub fn catch_up(&mut self, must_pause: impl FnMut() -> bool) {
        self.catch_up.step(&mut self.files, must_pause);
    }

    pub fn make_up_for_lost_events(&mut self, now: Moment) {
        self.files.now = now;
        self.catch_up.make_up_for_lost_events(&mut self.files, &mut self.writes);
    }
}
