//! Judges the opens that do not wait, in Discover and Monitor.

use std::{
    collections::HashMap,
    os::fd::{AsFd as _, BorrowedFd},
    sync::Arc,
};

use super::actors::Actors;
use crate::{
    guard::{Guard, Input, Names, OpenedFile, Openers, Receiver, RuleCounts},
    incident::{Actor, Finding, Kind, Reporter},
    kernel::{
        fanotify::mask,
        file::{self, FileId, Inode},
    },
    marks::{CLOSES, Marks, OPENS},
    metrics::{METRICS, Stage},
    policy::{Access, Behavior, Mode, Verdict},
};

const MAX_WRITERS: usize = 4096;

/// What the watcher is to do with an opened file.
pub enum Hint {
    /// It has lost sight of the file, which so has the marks of the mode before.
    Track(Arc<Guard>, Names),
    Ignore(Arc<Guard>),
}

#[derive(Debug, PartialEq)]
enum Consequence {
    Learn,
    Report,
}

/// What an open, or the close after a write, leads to. `events` may have both.
fn consequence(events: u64, behavior: Behavior, verdict: Verdict) -> Option<Consequence> {
    let is_open = events & mask::OPEN != 0;
    // Only the close tells that an open was for writing. The other behaviors are judged at the open.
    let is_due = is_open || (events & mask::CLOSE_WRITE != 0 && behavior == Behavior::BlockWrite);
    match verdict {
        _ if !is_due => None,
        Verdict::Allow => None,
        Verdict::Learn => Some(Consequence::Learn),
        Verdict::Violate => Some(Consequence::Report),
        // A denied open raises no notification, so this one got through, just before Protect. A close
        // alone is that of a descriptor which the gate let somebody open.
        Verdict::Deny => is_open.then_some(Consequence::Report),
    }
}

pub struct Opens {
    marks: Arc<Marks>,
    openers: Arc<Openers>,
    rule_counts: Arc<RuleCounts>,
    reporter: Arc<Reporter>,
    /// Who opened each file that is under `block_write`. By the close, the process may run another
    /// program, as after `cat > file`.
    writers: HashMap<(u32, Inode), Actor>,
    /// What watchers are to hear of writes, after the changes that came before those.
    writes: Vec<(Arc<Guard>, Input)>,
}

impl Opens {
    pub fn new(
        marks: Arc<Marks>,
        openers: Arc<Openers>,
        rule_counts: Arc<RuleCounts>,
        reporter: Arc<Reporter>,
    ) -> Self {
        Self { marks, openers, rule_counts, reporter, writers: HashMap::new(), writes: Vec::new() }
    }

    /// A watcher must hear that a file was made before it hears who closed it.
    pub fn post_writes(&mut self) {
        self.writes.drain(..).for_each(|(guard, input)| guard.inbox.post(input));
    }

    /// True if the queue was emptied.
    pub fn read_opens(&mut self, actors: &mut Actors, buffer: &mut [u8]) -> bool {
        let (events, emptied) = actors.read(OPENS, &self.marks.opens, buffer);
        for (event, position) in events {
            let Some(file) = event.file else { continue };
            if event.pid == self.openers.own_pid {
                self.openers.note_own_open(Receiver::Observer, file.as_fd());
                continue;
            }
            match self.take(event.mask, file.as_fd(), actors.at(event.pid, position)) {
                Some(Hint::Track(guard, names)) => guard.inbox.hint(Input::Track { file, names }),
                Some(Hint::Ignore(guard)) => guard.inbox.hint(Input::IgnoreFile(file)),
                None => {}
            }
        }
        emptied
    }

    /// Takes one notification of an open, a write or a close.
    pub fn take(
        &mut self,
        events: u64,
        file: BorrowedFd<'_>,
        actor: Option<Actor>,
    ) -> Option<Hint> {
        // Only a file whose changes come through inotify is claimed by its inode.
        if events & (mask::MODIFY | mask::CLOSE_WRITE) != 0
            && let Ok(attributes) = file::attributes(file)
        {
            let id = FileId::of_inode(attributes.inode);
            for guard in self.marks.claimants([id]) {
                self.writes
                    .push((guard, Input::Written { mask: events, id, actor: actor.clone() }));
            }
        }
        METRICS.lose(Stage::Attribution, (actor.is_none() && events & mask::OPEN != 0).into());
        let actor = actor?;
        let guard = self.openers.guards.of_program(&actor.process.program)?;
        let opened = guard.look_up(&guard.plan(), file)?;
        if opened.can_be_ignored(guard.workload.started) {
            return Some(Hint::Ignore(guard));
        }
        self.judge(&guard, events, file, &opened, actor).then_some(Hint::Track(guard, opened.names))
    }

    /// Reads the closes that a mount-wide mark tells of. True if the queue was emptied.
    pub fn read_closes(&mut self, actors: &mut Actors, buffer: &mut [u8]) -> bool {
        let (events, emptied) = actors.read(CLOSES, &self.marks.closes, buffer);
        for (event, position) in events {
            if let Some((file, actor)) = event.file.zip(actors.at(event.pid, position))
                && let Some(guard) = self.openers.guards.of_program(&actor.process.program)
                && let Some(OpenedFile { attributes, names, path, .. }) =
                    guard.look_up(&guard.plan(), file.as_fd())
                && let Some(path) = path.or_else(|| file::opened_path(file.as_fd(), &attributes))
            {
                match path.parent() {
                    Some(directory) if names.is_empty() => {
                        guard.inbox.hint(Input::IgnoreDirectory(directory.to_owned()))
                    }
                    _ => self.writes.push((guard, Input::Creator(path, actor))),
                }
            }
        }
        emptied
    }

    /// The process as it was when it opened a file that it now closes.
    fn writer(&mut self, events: u64, inode: Inode, actor: Actor) -> Actor {
        let key = (actor.process.pid, inode);
        // Readers are entered too, and never taken out.
        if self.writers.len() >= MAX_WRITERS {
            self.writers.clear();
        }
        if events & mask::OPEN != 0 {
            self.writers.insert(key, actor.clone());
        } else if events & mask::CLOSE_WRITE != 0 {
            let opener = self.writers.remove(&key);
            return opener.filter(|it| it.process.born == actor.process.born).unwrap_or(actor);
        }
        actor
    }

    /// True if the watcher has lost sight of the file.
    fn judge(
        &mut self,
        guard: &Guard,
        events: u64,
        file: BorrowedFd<'_>,
        opened: &OpenedFile,
        mut actor: Actor,
    ) -> bool {
        let rules = guard.rules.load();
        let rulings =
            || opened.names.iter().filter_map(|name| rules.plan.ruling([name])).map(|(it, _)| it);
        if !rulings().any(|ruling| rules.plan.cares_for_opens(ruling)) {
            return false;
        }
        if rulings().any(|ruling| ruling.rule().behavior == Behavior::BlockWrite) {
            actor = self.writer(events, opened.attributes.inode, actor);
        }
        let is_open = events & mask::OPEN != 0;
        let is_protected = rules.plan.mode == Mode::Protect;
        let access = if events & mask::CLOSE_WRITE != 0 { Access::Write } else { Access::Read };
        if let Some(decision) = rules.decide(&opened.names, &actor.process.program, || access) {
            let rule = decision.judgement.rule;
            // In Protect the gate has counted it.
            if is_open && !is_protected {
                self.rule_counts.count_allowed(rule.number);
            }
            match consequence(events, rule.behavior, decision.judgement.verdict) {
                Some(Consequence::Learn) => {
                    let program = Arc::clone(&actor.process.program);
                    guard.inbox.post(Input::Learn(decision.ruling.rules().to_vec(), program));
                }
                Some(Consequence::Report) => {
                    self.rule_counts.count_violation(rule.number);
                    let path =
                        opened.path.clone().or_else(|| file::opened_path(file, &opened.attributes));
                    self.reporter.report(Finding {
                        rule: Some(Arc::clone(rule)),
                        path: decision.name.to_path_buf(),
                        path_opened: path.filter(|path| **path != **decision.name),
                        actor: Some(actor),
                        ..Finding::new(&guard.workload, &rules.plan, Kind::Accessed)
                    });
                }
                None => {}
            }
        }
        is_protected && opened.path.is_none() && is_open
    }
}

#[cfg(test)]
mod tests {
    use super::{Consequence::*, *};

    #[test]
    fn an_open_is_judged_once_and_a_write_at_its_close() {
        let [open, close] = [mask::OPEN, mask::CLOSE_WRITE];
        for (events, behavior, verdict, expected) in [
            (open, Behavior::BlockAccess, Verdict::Allow, None),
            (open, Behavior::MonitorChange, Verdict::Learn, Some(Learn)),
            (open, Behavior::BlockAccess, Verdict::Violate, Some(Report)),
            (close, Behavior::BlockAccess, Verdict::Violate, None),
            (close, Behavior::BlockWrite, Verdict::Violate, Some(Report)),
            (close, Behavior::BlockWrite, Verdict::Learn, Some(Learn)),
            (open, Behavior::BlockAccess, Verdict::Deny, Some(Report)),
            (close, Behavior::BlockWrite, Verdict::Deny, None),
            (open | close, Behavior::BlockWrite, Verdict::Deny, Some(Report)),
            (mask::MODIFY, Behavior::BlockWrite, Verdict::Violate, None),
        ] {
            assert_eq!(
                consequence(events, behavior, verdict),
                expected,
                "{events:#x} {behavior:?} {verdict:?}"
            );
        }
    }
}
