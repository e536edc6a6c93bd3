//! Turns the many events of one save into one finding, with the hashes before and after.

use std::{collections::VecDeque, path::Path, sync::Arc, time::Instant};

use sensor_kernel::{fanotify::mask, file::FileId};

use super::{
    budget,
    closes::{Closers, Closes},
    delayed::{DELAY, Delayed},
    findings::WatchedFiles,
    rechecks::Rechecks,
};
use crate::{
    enforcement::coverage::{Content, Coverage, Node, Tree},
    reporting::incident::{Actor, Detected, FileState, Finding, Kind},
};

const ENDED_KEPT: usize = 16;

#[derive(Default)]
pub struct Writes {
    /// Files that were written and not yet closed, with the writer.
    open: Delayed<FileId, Option<Actor>>,
    /// Files that had changed by the time that they were marked, with no event yet to say how.
    unexplained: Delayed<FileId>,
    /// The latest files to have ended: the kernel may say so before it names their entry.
    ended: VecDeque<Node>,
    closes: Closes,
    pub rechecks: Rechecks,
}

fn finding(
    files: &WatchedFiles<impl Tree>,
    id: FileId,
    actor: Option<&Actor>,
    (before, now): (Content, Content),
) -> Option<Finding> {
    let node = files.coverage.index.get(id)?;
    // A file that was first seen after the write has no earlier state.
    let knows_before = before.sha256.is_some() || !before.is_untouched(&now) || now.is_stale;
    // If it was found in another file's place, that file is what its path had before.
    let replaced = if before.differs(&now) { None } else { node.replaced };
    let replaced = replaced.and_then(|id| files.coverage.index.get(id)).map(Node::state);
    Some(Finding {
        before: replaced.or_else(|| knows_before.then(|| node.state_with(&before))).map(Box::new),
        after: Some(node.state_with(&now).into()),
        ..files.about_file(Kind::Modified, id, actor)?
    })
}

fn is_ignored(files: &WatchedFiles<impl Tree>, id: FileId, writer: Option<&Actor>) -> bool {
    writer.is_some() && files.about_file(Kind::Modified, id, writer).is_none()
}

/// Looks at a file that was written. If that is not reported, its hash would serve only as the next
/// change's "before", and a large file is not read for that.
fn look_again(
    files: &mut WatchedFiles<impl Tree>,
    id: FileId,
    is_ignored: bool,
) -> Option<(Content, Content)> {
    if is_ignored
        && let Some(now) = files.glance(id)
        && !budget::is_small(now.size)
    {
        return files.note_content(id, now);
    }
    files.read_again(id)
}

fn report_written(files: &mut WatchedFiles<impl Tree>, id: FileId, writer: Option<&Actor>) {
    let contents = look_again(files, id, is_ignored(files, id, writer)).or_else(|| {
        let content = &mut files.coverage.index.get_mut(id)?.content;
        let now = Content { sha256: None, copy: None, is_stale: true, ..*content };
        Some((std::mem::replace(content, now.clone()), now))
    });
    files.report(contents.and_then(|contents| finding(files, id, writer, contents)));
}

/// A finding, if the file's contents are not what they were at the last look.
fn compare(
    files: &mut WatchedFiles<impl Tree>,
    id: FileId,
    actor: Option<&Actor>,
) -> Option<Finding> {
    let contents = look_again(files, id, is_ignored(files, id, actor))?;
    if_different(files, id, actor, contents)
}

fn if_different(
    files: &WatchedFiles<impl Tree>,
    id: FileId,
    actor: Option<&Actor>,
    (before, now): (Content, Content),
) -> Option<Finding> {
    (!before.is_stale && before.differs(&now)).then(|| finding(files, id, actor, (before, now)))?
}

/// Hashes a file, and reports it if it differs. False if it cannot be hashed now.
fn check_by_hash(files: &mut WatchedFiles<impl Tree>, id: FileId, closer: Option<&Actor>) -> bool {
    let Some(now) = files.hashed(id) else { return false };
    let contents = files.note_content(id, now);
    files.report(contents.and_then(|contents| if_different(files, id, closer, contents)));
    true
}

/// What is known of a file, if its size and times are still the same.
fn untouched(files: &WatchedFiles<impl Tree>, id: FileId) -> Option<&Content> {
    let known = &files.coverage.index.get(id)?.content;
    (!known.is_stale && known.is_untouched(&files.glance(id)?)).then_some(known)
}

impl Writes {
    /// When [`report_due`](Self::report_due) has something to report.
    pub fn report_at(&self) -> Option<Instant> {
        self.open.due().into_iter().chain(self.unexplained.due()).min()
    }

    pub fn has_any_to_report_by(&self, latest: Instant) -> bool {
        self.open.has_any_due_by(latest) || self.unexplained.has_any_due_by(latest)
    }

    /// When a file is to be looked at again.
    pub fn look_at(&self) -> Option<Instant> {
        self.closes.due().into_iter().chain(self.rechecks.due()).min()
    }

    /// Takes the writes and closes among `events`.
    pub fn take(
        &mut self,
        files: &mut WatchedFiles<impl Tree>,
        events: u64,
        id: FileId,
        actor: Option<&Actor>,
    ) {
        self.rechecks.explained(id);
        if events & mask::MODIFY != 0 {
            self.modified(files, id, actor);
        }
        if events & mask::CLOSE_WRITE != 0 {
            self.closed(files, id, actor);
        }
    }

    fn modified(&mut self, files: &mut WatchedFiles<impl Tree>, id: FileId, actor: Option<&Actor>) {
        let process = |actor: &Actor| (actor.process.pid, actor.process.began);
        let writer = self.open.get(&id).and_then(Option::as_ref);
        if writer.zip(actor).is_some_and(|(before, now)| process(before) != process(now)) {
            self.finish(files, id);
        }
        let writer = self.open.add(id, files.now.instant + DELAY);
        *writer = writer.take().or_else(|| actor.cloned());
    }

    /// Writes through a mapping raise no event, so a close is checked against the last look.
    fn closed(&mut self, files: &mut WatchedFiles<impl Tree>, id: FileId, actor: Option<&Actor>) {
        if self.open.get(&id).is_some() {
            self.modified(files, id, actor);
            self.finish(files, id);
        } else if let Some(known) = untouched(files, id) {
            let size = known.size;
            // Without an earlier hash, a new one would show nothing yet.
            if known.sha256.is_some() || budget::is_small(size) {
                self.closed_untouched(files, id, size, actor);
            }
        } else {
            let finding = compare(files, id, actor);
            files.report(finding);
        }
        let coverage = &files.coverage;
        if coverage.index.get(id).is_some_and(|node| coverage.tree.is_on_own_overlay(node.inode)) {
            self.rechecks.follow(id, files.now);
        }
    }

    /// A small file is hashed at once, unless it was a moment ago.
    fn closed_untouched(
        &mut self,
        files: &mut WatchedFiles<impl Tree>,
        id: FileId,
        size: u64,
        closer: Option<&Actor>,
    ) {
        let is_checked_at_once = !self.closes.is_gathering(id) && budget::is_small(size);
        let closers = self.closes.gather(id, size, files.now.instant);
        if is_ignored(files, id, closer) {
            closers.add_ignored();
        } else if !(is_checked_at_once && check_by_hash(files, id, closer)) {
            closers.add_reported(closer);
        }
    }

    /// Hashes the files whose closes are gathered until `latest`, or less long.
    pub fn check_closed(&mut self, files: &mut WatchedFiles<impl Tree>, latest: Instant) {
        for (id, closers) in self.closes.take_due(latest) {
            let Some(size) = files.coverage.index.get(id).map(|node| node.content.size) else {
                continue;
            };
            match closers {
                Closers::Nobody => {}
                _ if files.is_overloaded => {
                    *self.closes.gather(id, size, files.now.instant) = closers
                }
                // What has changed visibly has an event of its own, or is found by a recheck.
                _ if self.open.get(&id).is_some() || untouched(files, id).is_none() => {}
                // Its store, if it made one, must not be put down to the next program.
                Closers::Ignored => drop(look_again(files, id, true)),
                Closers::Reported(closer) => {
                    if !check_by_hash(files, id, closer.as_ref()) {
                        *self.closes.gather(id, size, files.now.instant) =
                            Closers::Reported(closer);
                    }
                }
            }
        }
    }

    /// Reports a file's waiting write, if it has one.
    pub fn finish(&mut self, files: &mut WatchedFiles<impl Tree>, id: FileId) {
        if let Some(writer) = self.open.remove(&id) {
            report_written(files, id, writer.as_ref());
        }
    }

    pub fn file_ended(&mut self, files: &mut WatchedFiles<impl Tree>, id: FileId) {
        self.finish(files, id);
        if let Some(node) = files.coverage.forget(id) {
            self.ended.push_front(node);
            self.ended.truncate(ENDED_KEPT);
        }
    }

    /// The file that is or was at a path. Not every event says which file that was.
    pub fn node<'a>(
        &'a self,
        coverage: &'a Coverage<impl Tree>,
        id: Option<FileId>,
        path: &Path,
    ) -> Option<&'a Node> {
        let is_it = |node: &&Node| match id {
            Some(id) => node.target.id == id,
            None => node.paths.iter().any(|known| **known == *path),
        };
        id.and_then(|id| coverage.index.get(id)).or_else(|| self.ended.iter().find(is_it))
    }

    /// The last state of that file, or of the symlink there.
    pub fn last_state(
        &self,
        coverage: &Coverage<impl Tree>,
        id: Option<FileId>,
        path: &Path,
    ) -> Option<Box<FileState>> {
        let link = || coverage.links.get(path).map(|link| link.state());
        link().or_else(|| self.node(coverage, id, path).map(Node::state)).map(Box::new)
    }

    /// Of files that were marked after the start: one that was changed before that through another
    /// name gave no event.
    pub fn look_for_unexplained(&mut self, files: &WatchedFiles<impl Tree>, late: &[Arc<Path>]) {
        let coverage = &files.coverage;
        for node in late.iter().filter_map(|path| coverage.index.at(path)) {
            if !node.is_directory()
                && !coverage.guard.provenance.of_time(node.content.changed).is_untouched()
            {
                self.unexplained.add(node.target.id, files.now.instant + DELAY);
            }
        }
    }

    /// An event has come that tells of this file's change.
    pub fn explained(&mut self, id: FileId) {
        self.unexplained.remove(&id);
        self.rechecks.explained(id);
    }

    /// Reports the writes that wait until `latest`, or less long.
    pub fn report_due(&mut self, files: &mut WatchedFiles<impl Tree>, latest: Instant) {
        for (id, ()) in self.unexplained.take_due(latest) {
            files.report(files.about_file(Kind::Modified, id, None));
        }
        for (id, writer) in self.open.take_due(latest) {
            report_written(files, id, writer.as_ref());
        }
    }

    /// While events wait, any difference may have one.
    pub fn recheck_due(&mut self, files: &mut WatchedFiles<impl Tree>) {
        for id in self.rechecks.take_due(files) {
            if self.open.get(&id).is_none() && files.guard().inbox.is_empty() {
                let finding = compare(files, id, None);
                files.report(
                    finding.map(|it| Finding { detected: Some(Detected::ByRecheck), ..it }),
                );
            }
            self.rechecks.follow(id, files.now);
        }
    }
}
