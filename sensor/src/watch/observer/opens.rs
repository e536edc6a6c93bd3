//! Judges the opens that do not wait, in Discover and Monitor.

use std::{
    collections::HashMap,
    os::fd::{AsFd as _, BorrowedFd},
    sync::Arc,
};

use super::Observer;
use crate::{
    incident::{Actor, Finding, Kind},
    kernel::{
        fanotify::mask,
        file::{self, FileId, Inode},
    },
    metrics::{METRICS, Stage},
    policy::{Access, Behavior, Mode, Verdict},
    watch::{
        Guard,
        guard::{Names, Sighting},
        keeper::Input,
        marks::{CLOSES, OPENS},
    },
    workload::Position,
};

const MAX_WRITERS: usize = 4096;

/// What keepers are to hear of writes, after the changes that came before those.
pub(super) type Writes = Vec<(Arc<Guard>, Input)>;

/// Who opened each file that is under `block_write`. Only the close tells that an open was for
/// writing, and by then the process may run another program, as after `cat > file`.
#[derive(Default)]
pub struct Writers(HashMap<(u32, Inode), Actor>);

impl Observer<'_> {
    /// True if the queue was emptied.
    pub(super) fn read_opens(&mut self, buffer: &mut [u8], writes: &mut Writes) -> bool {
        let (events, first, emptied) = self.read(OPENS, &self.watch.marks.opens, buffer);
        for (event, index) in events.zip(first.index..) {
            let Some(file) = event.file else { continue };
            if event.pid == self.watch.own_pid {
                super::own_open(self.watch, file.as_fd());
                continue;
            }
            let actor = self.actor(event.pid, Position { index, ..first });
            match self.opened(event.mask, file.as_fd(), actor, writes) {
                Some((guard, Some(names))) => guard.inbox.hint(Input::Adopt { file, names }),
                Some((guard, None)) => guard.inbox.hint(Input::Overlook(file)),
                None => {}
            }
        }
        emptied
    }

    /// Gives the guard whose keeper should be shown the file: to adopt it by these names, or else to
    /// overlook it.
    pub(super) fn opened(
        &mut self,
        events: u64,
        file: BorrowedFd<'_>,
        actor: Option<Actor>,
        writes: &mut Writes,
    ) -> Option<(Arc<Guard>, Option<Names>)> {
        // Only a file whose changes come through inotify is claimed by its inode.
        if events & (mask::MODIFY | mask::CLOSE_WRITE) != 0
            && let Ok(attributes) = file::attributes(file)
        {
            let id = FileId::of_inode(attributes.inode);
            for guard in self.watch.marks.claimants([id]) {
                writes.push((guard, Input::Written { mask: events, id, actor: actor.clone() }));
            }
        }
        METRICS.lose(Stage::Attribution, (actor.is_none() && events & mask::OPEN != 0).into());
        let actor = actor?;
        let guard = self.watch.guard_of(&actor.process.program)?;
        let seen = guard.sight(&guard.plan(), file)?;
        if seen.is_bystander(&guard) {
            return Some((guard, None));
        }
        self.judge(&guard, events, file, &seen, actor).then_some((guard, Some(seen.names)))
    }

    /// True if the queue was emptied.
    pub(super) fn read_closes(&mut self, buffer: &mut [u8], writes: &mut Writes) -> bool {
        let (events, first, emptied) = self.read(CLOSES, &self.watch.marks.closes, buffer);
        for (event, index) in events.zip(first.index..) {
            if let Some((file, actor)) =
                event.file.zip(self.actor(event.pid, Position { index, ..first }))
                && let Some(guard) = self.watch.guard_of(&actor.process.program)
                && let Some(Sighting { attributes, names, path, .. }) =
                    guard.sight(&guard.plan(), file.as_fd())
                && let Some(path) = path.or_else(|| file::opened_path(file.as_fd(), &attributes))
            {
                match path.parent() {
                    Some(directory) if names.is_empty() => {
                        guard.inbox.hint(Input::Quiet(directory.to_owned()))
                    }
                    _ => writes.push((guard, Input::Witness(path, actor))),
                }
            }
        }
        emptied
    }

    /// True if the keeper has lost sight of the file, which so has the marks of the mode before.
    fn judge(
        &mut self,
        guard: &Guard,
        events: u64,
        file: BorrowedFd<'_>,
        seen: &Sighting,
        mut actor: Actor,
    ) -> bool {
        let rules = guard.rules.load();
        let rulings = || {
            seen.names.iter().filter_map(|name| rules.plan.ruling([name])).map(|(ruling, _)| ruling)
        };
        if !rulings().any(|ruling| rules.plan.cares_for_opens(ruling)) {
            return false;
        }
        let (opened, closed) = (events & mask::OPEN != 0, events & mask::CLOSE_WRITE != 0);
        if rulings().any(|ruling| ruling.rule().behavior == Behavior::BlockWrite) {
            let (key, writers) = ((actor.process.pid, seen.attributes.inode), &mut self.writers.0);
            // Readers are entered too, and never taken out.
            if writers.len() >= MAX_WRITERS {
                writers.clear();
            }
            if opened {
                writers.insert(key, actor.clone());
            } else if closed {
                actor = writers
                    .remove(&key)
                    .filter(|opener| opener.process.born == actor.process.born)
                    .unwrap_or(actor);
            }
        }

        let program = &actor.process.program;
        let decision = rules
            .decide(&seen.names, program, || if closed { Access::Write } else { Access::Read });
        // The other behaviors were judged at the open.
        let is_due = |behavior| opened || (closed && behavior == Behavior::BlockWrite);
        if let Some(decision) = decision.filter(|decision| is_due(decision.judgement.rule.behavior))
        {
            let (counts, rule) = (&self.watch.rule_counts, decision.judgement.rule.number);
            // In Protect the gate has counted it.
            if opened && rules.plan.mode != Mode::Protect {
                counts.count_allowed(rule);
            }
            match decision.judgement.verdict {
                Verdict::Allow => {}
                Verdict::Learn => guard
                    .inbox
                    .post(Input::Learn(decision.ruling.rules().to_vec(), Arc::clone(program))),
                // The close of a descriptor that the gate let somebody open.
                Verdict::Deny if !opened => {}
                // A denied open raises no notification, so this one got through: just before Protect.
                Verdict::Violate | Verdict::Deny => {
                    counts.count_violation(rule);
                    let opened =
                        seen.path.clone().or_else(|| file::opened_path(file, &seen.attributes));
                    self.watch.reporter.report(Finding {
                        rule: Some(Arc::clone(decision.judgement.rule)),
                        path: decision.name.to_path_buf(),
                        path_opened: opened.filter(|opened| **opened != **decision.name),
                        actor: Some(actor.clone()),
                        ..Finding::new(&guard.workload, &rules.plan, Kind::Accessed)
                    });
                }
            }
        }
        rules.plan.mode == Mode::Protect && seen.path.is_none() && opened
    }
}
