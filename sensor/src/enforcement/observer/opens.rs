//! Judges the opens that do not wait, in Discover and Monitor.

use std::{
    collections::HashMap,
    os::fd::{AsFd as _, BorrowedFd},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::SystemTime,
};

use sensor_kernel::{
    fanotify::mask,
    file::{self, FileId, Inode},
    system,
};
use sensor_policy::{Access, Behavior, Judgement, Mode, Verdict};

use super::actors::Actors;
use crate::{
    enforcement::{
        guard::{Guard, Openers, Receiver},
        inbox::{Input, ObservedOpen, Undecided},
        marks::Marks,
        names::{Names, OpenedFile},
        programs::Requester,
        provenance::Reading,
        verdicts::{Attempt, Decided, Decision, RuleCounts, Seen},
    },
    reporting::{
        incident::{Actor, Finding, Reporter},
        metrics::{METRICS, Stage},
    },
    workload::Queue,
};

const MAX_WRITERS: usize = 4096;

/// What the watcher is to do with an opened file.
pub enum Hint {
    /// It has lost sight of the file, which so has the marks of the mode before.
    Track(Arc<Guard>, Names),
    Ignore(Arc<Guard>),
}

/// How a notification shows an attempt, if it shows one. `events` may have both an open and its close.
fn how_seen(events: u64, behavior: Behavior, verdict: Verdict) -> Option<Seen> {
    if events & mask::OPEN != 0 {
        return Some(Seen::Afterwards);
    }
    // Only the close tells that an open was for writing. The other behaviors are judged at the open.
    let shows_write = events & mask::CLOSE_WRITE != 0 && behavior == Behavior::BlockWrite;
    // In Protect, a close alone is that of a descriptor which the gate let somebody open.
    (shows_write && verdict != Verdict::Deny).then_some(Seen::Again)
}

fn requester(actor: &Actor) -> Requester<'_> {
    Requester::of(&actor.process, &system::boot_now, Reading::Forbidden)
}

#[derive(Clone)]
struct Writer {
    actor: Actor,
    /// The watcher has judged it, or it was allowed to write when it opened the file. Its user may
    /// change, and its time run out.
    is_judged: Arc<AtomicBool>,
}

pub struct Opens {
    marks: Arc<Marks>,
    openers: Arc<Openers>,
    rule_counts: Arc<RuleCounts>,
    reporter: Arc<Reporter>,
    /// Who opened each file that is under `block_write`. By the close, the process may run another
    /// program, as after `cat > file`.
    writers: HashMap<(u32, Inode), Writer>,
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
        let (events, emptied) = actors.read(Queue::Opens, &self.marks.opens, buffer);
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
        if opened.can_be_ignored(&guard.provenance) {
            return Some(Hint::Ignore(guard));
        }
        self.judge(&guard, events, file, &opened, actor).then_some(Hint::Track(guard, opened.names))
    }

    /// Reads the closes that a mount-wide mark tells of. True if the queue was emptied.
    pub fn read_closes(&mut self, actors: &mut Actors, buffer: &mut [u8]) -> bool {
        let (events, emptied) = actors.read(Queue::Closes, &self.marks.closes, buffer);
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

    /// Notes who has opened a file. Gives its flag, unless the watcher is about to look at that anyway.
    fn note_open(
        &mut self,
        inode: Inode,
        actor: &Actor,
        is_allowed: bool,
    ) -> Option<Arc<AtomicBool>> {
        // Readers are entered too, and never taken out.
        if self.writers.len() >= MAX_WRITERS {
            self.writers.clear();
        }
        let key = (actor.process.pid, inode);
        if let Some(Writer { actor: earlier, is_judged }) = self.writers.get(&key) {
            let is_waiting = Arc::strong_count(is_judged) > 1 && !is_judged.load(Relaxed);
            if is_waiting && !is_allowed && earlier.process.began == actor.process.began {
                return None;
            }
            // What the watcher finds open now may be the later program's.
            is_judged.store(true, Relaxed);
        }
        let is_judged = Arc::new(AtomicBool::new(is_allowed));
        self.writers
            .insert(key, Writer { actor: actor.clone(), is_judged: Arc::clone(&is_judged) });
        Some(is_judged)
    }

    /// The process as it was when it opened a file that it now closes. `None` if that needs no judging.
    fn take_writer(&mut self, inode: Inode, closer: Actor) -> Option<Actor> {
        let opener = self.writers.remove(&(closer.process.pid, inode));
        match opener.filter(|it| it.actor.process.born == closer.process.born) {
            Some(opener) => (!opener.is_judged.swap(true, Relaxed)).then_some(opener.actor),
            None => Some(closer),
        }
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
        let rulings = || opened.names.iter().flat_map(|name| rules.plan.rulings_of(name));
        if !rulings().any(|ruling| rules.plan.cares_for_opens(ruling)) {
            return false;
        }
        let is_open = events & mask::OPEN != 0;
        let is_protected = rules.plan.mode == Mode::Protect;
        let inode = opened.attributes.inode;
        let real_path =
            || opened.path.clone().or_else(|| file::opened_path(file, &opened.attributes));
        let for_watcher = |actor, access| ObservedOpen {
            actor,
            names: opened.names.clone(),
            path: real_path(),
            access,
            mode: rules.plan.mode,
            at: SystemTime::now(),
        };
        if rulings().any(|ruling| ruling.rule().behavior == Behavior::BlockWrite) {
            if is_open {
                let decided =
                    rules.decide(rules.plan.mode, &opened.names, requester(&actor), || {
                        Access::Write
                    });
                let judgement = decided.accept().map(|it| it.attempt.judgement);
                let is_allowed = judgement.is_some_and(|it| it.verdict == Verdict::Allow);
                let is_judged = self.note_open(inode, &actor, is_allowed);
                if events & mask::CLOSE_WRITE != 0 {
                    self.take_writer(inode, actor.clone());
                } else if let Some((judgement, is_judged)) = judgement.zip(is_judged)
                    && judgement.rule.behavior == Behavior::BlockWrite
                    && !(is_allowed || is_protected)
                {
                    let open = for_watcher(actor.clone(), Access::Write);
                    guard.inbox.post(Input::Undecided(Box::new(Undecided { open, is_judged })));
                }
            } else if events & mask::CLOSE_WRITE != 0 {
                let Some(opener) = self.take_writer(inode, actor) else { return false };
                actor = opener;
            }
        }
        let access = if events & mask::CLOSE_WRITE != 0 { Access::Write } else { Access::Read };
        let decided = rules.decide(rules.plan.mode, &opened.names, requester(&actor), || access);
        let is_provisional = matches!(decided, Decided::Provisional(_));
        if let Some(Decision { attempt, .. }) = decided.accept()
            && let Judgement { verdict, rule } = attempt.judgement
            && let Some(seen) = how_seen(events, rule.behavior, verdict)
        {
            if verdict == Verdict::Learn {
                for ruling in rules.taught_by(&opened.names, requester(&actor), access) {
                    let process = Arc::clone(&actor.process);
                    guard.inbox.post(Input::Learn(ruling.rules().to_vec(), process));
                }
            }
            let record =
                |attempt| self.rule_counts.record(&guard.workload, attempt, seen, SystemTime::now);
            if is_provisional && verdict != Verdict::Learn {
                // It counts as allowed until the watcher knows better.
                record(Attempt {
                    judgement: Judgement { verdict: Verdict::Allow, rule },
                    ..attempt
                });
                guard.inbox.post(Input::Open(Box::new(for_watcher(actor, access))));
            } else if let Some(finding) = record(attempt) {
                self.reporter
                    .report(Finding { actor: Some(actor), ..finding.opened_as(real_path()) });
            }
        }
        is_protected && opened.path.is_none() && is_open
    }
}

#[cfg(test)]
mod tests {
    use super::{Seen::*, *};

    #[test]
    fn an_open_is_judged_once_and_a_write_at_its_close() {
        let open = mask::OPEN;
        let close = mask::CLOSE_WRITE;
        for (events, behavior, verdict, expected) in [
            (open, Behavior::BlockAccess, Verdict::Allow, Some(Afterwards)),
            (open, Behavior::MonitorChange, Verdict::Learn, Some(Afterwards)),
            (open, Behavior::BlockAccess, Verdict::Violate, Some(Afterwards)),
            (close, Behavior::BlockAccess, Verdict::Violate, None),
            (close, Behavior::BlockWrite, Verdict::Violate, Some(Again)),
            (close, Behavior::BlockWrite, Verdict::Learn, Some(Again)),
            // A denied open raises no notification, so this one got through, just before Protect.
            (open, Behavior::BlockAccess, Verdict::Deny, Some(Afterwards)),
            (close, Behavior::BlockWrite, Verdict::Deny, None),
            (open | close, Behavior::BlockWrite, Verdict::Deny, Some(Afterwards)),
            (mask::MODIFY, Behavior::BlockWrite, Verdict::Violate, None),
        ] {
            assert_eq!(
                how_seen(events, behavior, verdict),
                expected,
                "{events:#x} {behavior:?} {verdict:?}"
            );
        }
    }
}
