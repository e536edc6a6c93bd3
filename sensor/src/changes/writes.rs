//! Turns the many events of one save into one finding, with the hashes before and after.

use std::{collections::VecDeque, path::Path, sync::Arc, time::Instant};

use super::{delayed::Delayed, findings::WatchedFiles};
use crate::{
    coverage::{Content, Coverage, Node, Tree},
    incident::{Actor, Finding, Kind, Sha256},
    kernel::{fanotify::mask, file::FileId},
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
}

fn report(
    files: &WatchedFiles<impl Tree>,
    id: FileId,
    actor: Option<&Actor>,
    contents: Option<(Content, Content)>,
) {
    let (sha256_before, sha256) =
        contents.map(|(before, now)| (before.hash(), now.hash())).unwrap_or_default();
    let finding = files.about_file(Kind::Modified, id, actor);
    files.report(finding.map(|finding| Finding { sha256, sha256_before, ..finding }));
}

fn report_written(files: &mut WatchedFiles<impl Tree>, id: FileId, writer: Option<&Actor>) {
    let contents = files.read_again(id).or_else(|| {
        let content = &mut files.coverage.index.get_mut(id)?.content;
        let before = content.clone();
        content.sha256 = None;
        Some((before, content.clone()))
    });
    report(files, id, writer, contents);
}

impl Writes {
    pub fn due(&self) -> Option<Instant> {
        self.open.due().into_iter().chain(self.unexplained.due()).min()
    }

    /// Takes the writes and closes among `events`.
    pub fn take(
        &mut self,
        files: &mut WatchedFiles<impl Tree>,
        events: u64,
        id: FileId,
        actor: Option<&Actor>,
    ) {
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
        let writer = self.open.add(id);
        *writer = writer.take().or_else(|| actor.cloned());
    }

    /// Writes through a mapping raise no event, so a close is checked against the last look.
    fn closed(&mut self, files: &mut WatchedFiles<impl Tree>, id: FileId, actor: Option<&Actor>) {
        if self.open.get(&id).is_some() {
            self.modified(files, id, actor);
            self.finish(files, id);
        } else if let Some(contents) =
            files.read_again(id).filter(|(before, now)| before.differs(now))
        {
            report(files, id, actor, Some(contents));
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

    /// The last hash of the file that was at a path. inotify does not say which file that was.
    pub fn last_hash(
        &self,
        coverage: &Coverage<impl Tree>,
        id: Option<FileId>,
        path: &Path,
    ) -> Option<Sha256> {
        let is_it = |node: &&Node| match id {
            Some(id) => node.target.id == id,
            None => node.paths.iter().any(|known| **known == *path),
        };
        id.and_then(|id| coverage.index.get(id))
            .or_else(|| self.ended.iter().find(is_it))?
            .content
            .hash()
    }

    /// Of files that were marked after the start: one that was changed before that through another
    /// name gave no event.
    pub fn look_for_unexplained(&mut self, coverage: &Coverage<impl Tree>, late: &[Arc<Path>]) {
        for node in late.iter().filter_map(|path| coverage.index.at(path)) {
            if !node.is_directory() && node.content.changed >= coverage.guard.workload.started {
                self.unexplained.add(node.target.id);
            }
        }
    }

    /// An event has come that tells of this file's change.
    pub fn explained(&mut self, id: FileId) {
        self.unexplained.remove(&id);
    }

    pub fn report_due(&mut self, files: &mut WatchedFiles<impl Tree>, now: Instant) {
        for (id, ()) in self.unexplained.take_due(now) {
            report(files, id, None, None);
        }
        for (id, writer) in self.open.take_due(now) {
            report_written(files, id, writer.as_ref());
        }
    }
}
