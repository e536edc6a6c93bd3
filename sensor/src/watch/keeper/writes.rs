//! Turns the many events of one save into one finding, with the hashes before and after.

use std::{
    collections::{HashMap, VecDeque},
    os::fd::AsFd as _,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use super::{Change, Keeper, content::Content, coverage::Coverage, node::Node};
use crate::{
    incident::{Actor, Finding, Kind, Sha256},
    kernel::{
        fanotify::mask,
        file::{self, FileId},
    },
};

/// A write is reported at the close, or after this long.
const SETTLE: Duration = Duration::from_millis(200);
const ENDED_KEPT: usize = 16;

/// What the keeper has heard of and not yet dealt with.
#[derive(Default)]
pub struct Pending {
    /// Files that were written, with the writer.
    dirty: HashMap<FileId, (Instant, Option<Actor>)>,
    /// Paths that were found in a new directory, made before it was marked. An event that names
    /// their maker may yet come.
    unwitnessed: HashMap<Arc<Path>, Instant>,
    /// Files that had changed by the time that they were marked, with no event yet to say how.
    suspects: HashMap<FileId, Instant>,
    /// The earliest time in the three above, or earlier.
    due: Option<Instant>,
    /// Files whose first hash is still to be taken.
    pub baselines: Vec<FileId>,
    /// The latest files to have ended: the kernel may say so before it names their entry.
    ended: VecDeque<Node>,
}

impl Pending {
    fn later(&mut self) -> Instant {
        let at = Instant::now() + SETTLE;
        self.due.get_or_insert(at);
        at
    }

    pub fn next_due(&self) -> Option<Instant> {
        if self.baselines.is_empty() { self.due } else { Some(Instant::now()) }
    }

    pub fn await_witness(&mut self, path: Arc<Path>) {
        let at = self.later();
        self.unwitnessed.insert(path, at);
    }

    pub fn acquit(&mut self, id: FileId) {
        self.suspects.remove(&id);
    }

    /// True if the path was waiting for a witness.
    pub fn witness(&mut self, path: &Path) -> bool {
        !self.unwitnessed.is_empty() && self.unwitnessed.remove(path).is_some()
    }

    /// The last hash of the file that was at a path. inotify does not say which file that was.
    pub fn last_hash(
        &self,
        id: Option<FileId>,
        path: &Path,
        coverage: &Coverage,
    ) -> Option<Sha256> {
        let is_it = |node: &&Node| {
            id.map_or_else(
                || node.paths.iter().any(|known| **known == *path),
                |id| node.spot.id == id,
            )
        };
        id.and_then(|id| coverage.nodes.get(&id).map(Box::as_ref))
            .or_else(|| self.ended.iter().find(is_it))?
            .content
            .hash()
    }
}

impl Keeper {
    /// A write, a close or a change of attributes.
    pub(super) fn touched(&mut self, paths: &[PathBuf], change: &Change) {
        let (actor, has) = (change.actor.as_ref(), |bits| change.mask & bits != 0);
        paths.iter().for_each(|path| self.report_unwitnessed(path, actor));
        let known =
            |id: &FileId| self.coverage.nodes.get(id).is_some_and(|node| !node.is_directory());
        let by_path =
            || paths.iter().find_map(|path| self.coverage.paths.get(path.as_path()).copied());
        let Some(id) = change.file.or_else(by_path).filter(known) else {
            let about = |kind| paths.iter().find_map(|path| self.about_path(kind, path, actor));
            let about_way =
                || paths.iter().find_map(|path| self.about_way(Kind::Attribute, path, actor));
            if has(mask::MODIFY) {
                self.report(about(Kind::Modified));
            }
            if has(mask::ATTRIB) {
                let directory = has(mask::ON_DIRECTORY);
                let finding = about(Kind::Attribute).or_else(|| {
                    about_way().filter(|found| {
                        directory && found.rule.as_ref().is_some_and(|rule| !rule.is_predefined())
                    })
                });
                self.report(finding.map(|finding| Finding { directory, ..finding }));
            }
            return;
        };
        paths.iter().for_each(|path| self.coverage.prefer_name(id, path));
        // inotify tells both the directory and the file, and the file hears of more.
        if self.coverage.nodes[&id].spot.inotify && change.entry.is_some() && has(mask::ATTRIB) {
            return;
        }
        if has(mask::MODIFY) {
            self.dirty(id, actor);
        }
        if has(mask::ATTRIB) {
            self.attributes_changed(id, change);
        }
        if has(mask::CLOSE_WRITE) {
            self.closed(id, actor);
        }
    }

    pub(super) fn written(&mut self, events: u64, id: FileId, actor: Option<&Actor>) {
        if events & mask::MODIFY != 0 {
            self.dirty(id, actor);
        }
        if events & mask::CLOSE_WRITE != 0 {
            self.closed(id, actor);
        }
    }

    fn dirty(&mut self, id: FileId, actor: Option<&Actor>) {
        let writer = self.pending.dirty.get(&id).and_then(|(_, writer)| writer.as_ref());
        if writer.zip(actor).is_some_and(|(before, now)| {
            (before.process.pid, before.process.began) != (now.process.pid, now.process.began)
        }) {
            self.settle(id);
        }
        let at = self.pending.later();
        let (_, writer) = self.pending.dirty.entry(id).or_insert((at, None));
        *writer = writer.take().or_else(|| actor.cloned());
    }

    /// Writes through a mapping raise no event, so a close is checked against the last look.
    pub(super) fn closed(&mut self, id: FileId, actor: Option<&Actor>) {
        if self.pending.dirty.contains_key(&id) {
            self.dirty(id, actor);
            return self.settle(id);
        }
        if let Some((before, now)) = self.refresh(id).filter(|(before, now)| before.differs(now)) {
            self.report_write(id, actor, Some((before, now)));
        }
    }

    /// A new or lost link is told as a change of attributes, with no entry.
    fn attributes_changed(&mut self, id: FileId, change: &Change) {
        let now = self.coverage.open(id).and_then(|fd| file::attributes(fd.as_fd()).ok());
        let Some(node) = self.coverage.nodes.get_mut(&id) else { return };
        let (links, maybe_links) = (node.content.links, change.entry.is_none());
        if let Some(now) = now {
            (node.content.links, node.content.modified) = (now.links, now.modified);
        }
        let kind = match now.map(|now| now.links) {
            Some(more) if maybe_links && more > links => Kind::Linked,
            Some(same) if maybe_links && same < links => return,
            // It was deleted or replaced, which has an event of its own.
            None if maybe_links => return,
            _ => Kind::Attribute,
        };
        self.report(self.about_file(kind, id, change.actor.as_ref()));
    }

    /// Looks at a file again. Gives what was known of it, and what is now.
    pub(super) fn refresh(&mut self, id: FileId) -> Option<(Content, Content)> {
        let look = |fd: std::os::fd::OwnedFd| Content::read(fd.as_fd());
        let now = (!self.hurrying).then(|| self.coverage.open(id).and_then(look)).flatten()?;
        let content = &mut self.coverage.nodes.get_mut(&id)?.content;
        // Links are counted by their own events, which may still be in the queue.
        let now = Content { links: content.links, ..now };
        Some((std::mem::replace(content, now.clone()), now))
    }

    /// Reports a file's waiting write, if it has one.
    pub(super) fn settle(&mut self, id: FileId) {
        let Some((_, writer)) = self.pending.dirty.remove(&id) else { return };
        let looked = self.refresh(id).or_else(|| {
            let content = &mut self.coverage.nodes.get_mut(&id)?.content;
            let before = content.clone();
            content.sha256 = None;
            Some((before, content.clone()))
        });
        self.report_write(id, writer.as_ref(), looked);
    }

    fn report_write(&self, id: FileId, actor: Option<&Actor>, looked: Option<(Content, Content)>) {
        let (sha256_before, sha256) =
            looked.map(|(before, now)| (before.hash(), now.hash())).unwrap_or_default();
        self.report(self.about_file(Kind::Modified, id, actor).map(|finding| Finding {
            sha256,
            sha256_before,
            ..finding
        }));
    }

    pub(super) fn file_ended(&mut self, id: FileId) {
        self.settle(id);
        if let Some(node) = self.coverage.forget(id) {
            self.pending.ended.push_front(node);
            self.pending.ended.truncate(ENDED_KEPT);
        }
    }

    /// Reports the creation of a path that was waiting for a witness.
    pub(super) fn report_unwitnessed(&mut self, path: &Path, actor: Option<&Actor>) {
        if self.pending.witness(path) {
            self.report_found(path, actor);
        }
    }

    pub(super) fn report_found(&self, path: &Path, actor: Option<&Actor>) {
        let node = self.coverage.paths.get(path).and_then(|id| self.coverage.nodes.get(id));
        let directory = node.is_some_and(|node| node.is_directory());
        self.report(
            self.about_path(Kind::Created, path, actor)
                .map(|finding| Finding { directory, ..finding }),
        );
    }

    /// Of files that were marked after the start: one that was changed before that through another
    /// name gave no event.
    pub(super) fn suspect_changes(&mut self, late: &[Arc<Path>]) {
        let Coverage { nodes, paths, guard, .. } = &self.coverage;
        for node in late.iter().filter_map(|path| nodes.get(paths.get(path)?)) {
            if !node.is_directory() && node.content.changed >= guard.workload.started {
                let at = self.pending.later();
                self.pending.suspects.insert(node.spot.id, at);
            }
        }
    }

    fn settle_until(&mut self, now: Instant) {
        for (id, _) in self.pending.suspects.extract_if(|_, at| *at <= now).collect::<Vec<_>>() {
            self.report_write(id, None, None);
        }
        let Pending { dirty, unwitnessed, .. } = &mut self.pending;
        let mut found: Vec<_> =
            unwitnessed.extract_if(|_, at| *at <= now).map(|(path, _)| path).collect();
        let written: Vec<_> =
            dirty.iter().filter(|(_, (at, _))| *at <= now).map(|(id, _)| *id).collect();
        found.sort();
        found.iter().for_each(|path| self.report_found(path, None));
        written.into_iter().for_each(|id| self.settle(id));
        let Pending { dirty, unwitnessed, suspects, due, .. } = &mut self.pending;
        let next = dirty
            .values()
            .map(|(at, _)| at)
            .chain(unwitnessed.values())
            .chain(suspects.values())
            .min();
        *due = next.map(|next| *next.max(&(now + SETTLE / 4)));
    }

    pub(super) fn settle_all(&mut self) {
        self.settle_until(Instant::now() + SETTLE);
    }

    pub(super) fn settle_due(&mut self) {
        let now = Instant::now();
        if self.pending.due.is_some_and(|due| due <= now) {
            self.settle_until(now);
        }
        if self.coverage.guard.inbox.is_empty()
            && let Some(id) = self.pending.baselines.pop()
        {
            self.take_baseline(id);
        }
    }
}
