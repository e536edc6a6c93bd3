//! Answers the opens that wait, in Protect.
//!
//! These threads never log, never write to a disk and never wait for another thread. They reply
//! first, and report afterwards through queues that drop rather than block.

mod responders;

use std::{
    cell::{LazyCell, OnceCell},
    os::fd::{AsFd as _, BorrowedFd, OwnedFd},
    sync::Arc,
    time::{Duration, Instant},
};

use sensor_common::ProcessRecord;

pub use self::responders::start;
use super::{
    Guard, Opener, Watch,
    guard::{Guarded, Sighting},
    keeper::{Input, MAX_FILES},
    observer::Report,
    probe::Receiver,
};
use crate::{
    incident::{Finding, Kind},
    kernel::{
        fanotify::{Answer, Event, Group, Scope, mask},
        file,
        procfs::Proc,
    },
    metrics::METRICS,
    policy::{Access, Mode, Verdict},
};

/// How long the gate looks for the intent of an opener that has not gone to sleep: one that is
/// short of CPU can stay runnable for a while. After that the open counts as a write.
const INTENT_PATIENCE: Duration = Duration::from_secs(2);

/// How soon it looks again.
const RETRY: Duration = Duration::from_micros(50);

struct Open {
    tid: u32,
    file: OwnedFd,
    read_at: Instant,
}

#[derive(Clone, Copy, PartialEq)]
enum Lane {
    Marked,
    Net,
    /// Marks and nets alike, on file systems that may hang.
    Remote,
    /// A crashed sensor's group, whose marks were of any kind.
    Inherited,
}

/// Decides the opens that wait in a crashed sensor's group, and ends that group.
pub fn inherit(watch: &Arc<Watch>, group: Group) {
    let watch = Arc::clone(watch);
    Arc::new(group).wind_up(move |group, event| {
        Gate { watch: &watch, group, lane: Lane::Inherited }.serve(event)
    });
}

struct Gate<'a> {
    watch: &'a Watch,
    group: &'a Group,
    lane: Lane,
}

impl<'a> Gate<'a> {
    fn new(watch: &'a Watch, lane: Lane) -> Self {
        let group = match lane {
            Lane::Net => &watch.marks.net,
            Lane::Remote => &watch.marks.remote_gate,
            Lane::Marked | Lane::Inherited => &watch.marks.gate,
        };
        Self { watch, group, lane }
    }

    /// The opener, if some container's rules bind it.
    fn opener(&self, tid: u32, file: BorrowedFd<'_>) -> Option<(ProcessRecord, Arc<Guard>)> {
        match self.watch.opener(tid) {
            Opener::Bound(mut record, guard) => {
                self.watch.tracker.complete(&mut record);
                Some((record, guard))
            }
            Opener::Sensor => {
                self.watch.probes.arrived(Receiver::Gate, file, |tid| self.watch.attribute(tid));
                None
            }
            Opener::Unbound => None,
        }
    }

    /// Answers an open, or gives it back if its intent matters and cannot be seen yet.
    fn decide(&self, Open { tid, file, read_at }: Open) -> Option<Open> {
        let Some((record, guard)) = self.opener(tid, file.as_fd()) else {
            self.answer(file.as_fd(), Answer::ALLOW, read_at);
            return None;
        };
        let rules = guard.rules.load();
        let Some(seen) = guard.sight(&rules.plan, file.as_fd()) else {
            self.answer(file.as_fd(), Answer::ALLOW, read_at);
            return None;
        };
        let protecting = rules.plan.mode == Mode::Protect;
        let reads = OnceCell::new();
        let access = || match reads.get_or_init(|| {
            // On the opener's own CPU, it is we who keep it from going to sleep.
            Proc(tid).opens_only_to_read().or_else(|| {
                std::thread::yield_now();
                Proc(tid).opens_only_to_read()
            })
        }) {
            Some(true) => Access::Read,
            _ => Access::Write,
        };
        let decision = rules.decide(&seen.names, &record.program, access);
        if reads.get() == Some(&None) && read_at.elapsed() < INTENT_PATIENCE {
            return Some(Open { tid, file, read_at });
        }
        let decision =
            decision.filter(|decision| protecting && decision.judgement.rule.behavior.blocks());

        let (new, mut answer) = (seen.path.is_some(), Answer::ALLOW);
        // A known file has a mark of its own, whose event gives the record and the count.
        let is_repeat = !new && self.lane == Lane::Net;
        if let Some(decision) = &decision {
            let rule = decision.judgement.rule;
            answer.allow = decision.judgement.verdict != Verdict::Deny;
            let audited = !answer.allow || (rule.audit && !is_repeat);
            answer.audit = audited.then(|| rule.number.get());
            if new && self.lane != Lane::Inherited {
                self.adopt(&guard, &seen, file.as_fd());
            }
        }
        self.answer(file.as_fd(), answer, read_at);

        match decision.as_ref().map(|decision| decision.judgement.rule.number) {
            Some(rule) if !answer.allow => self.watch.rule_counts.count_denied(rule),
            Some(rule) if !is_repeat => self.watch.rule_counts.count_allowed(rule),
            _ => {}
        }
        let path = LazyCell::new(|| {
            seen.path.clone().or_else(|| file::opened_path(file.as_fd(), &seen.attributes))
        });
        if let Some(decision) = decision.as_ref().filter(|_| !answer.allow) {
            let finding = Finding {
                rule: Some(Arc::clone(decision.judgement.rule)),
                path: decision.name.to_path_buf(),
                path_opened: path.clone().filter(|opened| **opened != **decision.name),
                ..Finding::new(&guard.workload, &rules.plan, Kind::Denied)
            };
            self.watch.observer.report(Report { finding, record });
        }
        if self.lane == Lane::Net
            && let Some(directory) = path.as_deref().and_then(|path| path.parent())
        {
            guard.inbox.hint(Input::Quiet(directory.to_owned()));
        }
        // The keeper is to know of a new file, and to re-mark one that it lost sight of.
        let strayed = !new && (!protecting || self.lane == Lane::Net);
        if self.lane != Lane::Inherited && (strayed || (new && decision.is_some())) {
            drop(path);
            // Whoever closes a remote file may hang.
            let file =
                if self.lane == Lane::Remote { file::name_only(file.as_fd()).ok()? } else { file };
            guard.inbox.hint(Input::Adopt { file, names: seen.names.clone() });
        } else if self.lane == Lane::Marked && seen.is_bystander(&guard) {
            drop(path);
            guard.inbox.hint(Input::Overlook(file));
        }
        None
    }

    fn see_through(&self, mut open: Open, mut still_at_it: impl FnMut()) {
        while let Some(undecided) = self.decide(open) {
            open = undecided;
            still_at_it();
            std::thread::sleep(RETRY);
        }
    }

    fn serve(&self, event: Event<'_>) {
        if let Some(file) = event.file {
            self.see_through(Open { tid: event.pid, file, read_at: Instant::now() }, || {});
        }
    }

    /// Marks a new file before its opener goes on, so that it is never unguarded under another name.
    fn adopt(&self, guard: &Guard, seen: &Sighting, file: BorrowedFd<'_>) {
        let files = guard.files.pin();
        if files.len() < 2 * MAX_FILES {
            files.insert(
                seen.attributes.inode,
                Guarded {
                    identity: seen.identity,
                    changed: seen.attributes.changed,
                    names: seen.names.clone(),
                },
            );
            let group = if self.lane == Lane::Remote { self.group } else { &self.watch.marks.gate };
            let _ = group.mark(Scope::Inode, mask::OPEN_PERM, file);
        }
    }

    fn answer(&self, file: BorrowedFd<'_>, answer: Answer, read_at: Instant) {
        let taken = self.group.answer(file, answer);
        METRICS.decision_duration.observe(read_at.elapsed().as_secs_f64());
        if answer.allow { &METRICS.allowed } else { &METRICS.denied }.inc();
        if answer.audit.is_some() && taken.is_some_and(|taken| taken < self.group.audit()) {
            METRICS.audit_fallbacks.inc();
        }
    }
}
