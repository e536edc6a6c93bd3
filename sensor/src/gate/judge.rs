//! Gathers the facts of an open, and carries out their outcome.

use std::{
    cell::{LazyCell, OnceCell},
    os::fd::{AsFd as _, BorrowedFd, OwnedFd},
    sync::Arc,
    time::{Duration, Instant},
};

use sensor_common::ProcessRecord;

use super::outcome::{self, Facts, FileIs, Hint, Source};
use crate::{
    guard::{Guard, Guarded, Input, MAX_FILES, OpenedFile, Opener, Openers, Receiver, RuleCounts},
    incident::{Finding, Kind},
    kernel::{
        fanotify::{Answer, Event, Group, Scope, ending, mask},
        file,
        procfs::Proc,
    },
    marks::Marks,
    metrics::METRICS,
    observer::{Denial, Mailbox},
    policy::Access,
};

/// How long the gate looks for the intent of an opener that has not gone to sleep: one that is
/// short of CPU can stay runnable for a while. After that the open counts as a write.
const INTENT_TIMEOUT: Duration = Duration::from_secs(2);

/// How soon it looks again.
pub const RETRY: Duration = Duration::from_micros(50);

/// What the gate's threads use.
#[derive(Clone)]
pub struct Handles {
    pub marks: Arc<Marks>,
    pub openers: Arc<Openers>,
    pub rule_counts: Arc<RuleCounts>,
    pub observer: Arc<Mailbox>,
}

pub struct Open {
    pub tid: u32,
    pub file: OwnedFd,
    pub read_at: Instant,
}

/// Decides the opens that wait in a crashed sensor's group, and ends that group.
pub fn inherit(handles: Handles, group: Group) {
    ending::wind_up(&Arc::new(group), move |group, event| {
        Gate { handles: &handles, group, source: Source::Inherited }.serve(event)
    });
}

/// Whether a thread's open only reads. `None` if that cannot be seen yet.
fn only_reads(thread: Proc) -> Option<bool> {
    thread.opens_only_to_read().or_else(|| {
        // On the opener's own CPU, it is we who keep it from going to sleep.
        std::thread::yield_now();
        thread.opens_only_to_read()
    })
}

pub struct Gate<'a> {
    handles: &'a Handles,
    pub group: &'a Group,
    source: Source,
}

impl<'a> Gate<'a> {
    pub fn new(handles: &'a Handles, source: Source) -> Self {
        let group = match source {
            Source::Mount => &handles.marks.mount_gate,
            Source::Remote => &handles.marks.remote_gate,
            Source::Marked | Source::Inherited => &handles.marks.gate,
        };
        Self { handles, group, source }
    }

    /// Answers an open, or gives it back if its intent matters and cannot be seen yet.
    pub fn decide(&self, open: Open) -> Option<Open> {
        let openers = &self.handles.openers;
        match &mut openers.of_thread(open.tid) {
            Opener::Bound(record, guard) => {
                openers.tracker.complete(record);
                return self.decide_for(open, record, guard);
            }
            Opener::Sensor => openers.note_own_open(Receiver::Gate, open.file.as_fd()),
            Opener::Unbound => {}
        }
        self.answer(&open, Answer::ALLOW);
        None
    }

    fn decide_for(&self, open: Open, opener: &ProcessRecord, guard: &Guard) -> Option<Open> {
        let rules = guard.rules.load();
        let Some(opened) = guard.look_up(&rules.plan, open.file.as_fd()) else {
            self.answer(&open, Answer::ALLOW);
            return None;
        };
        let intent = OnceCell::new();
        let access = || match intent.get_or_init(|| only_reads(Proc(open.tid))) {
            Some(true) => Access::Read,
            _ => Access::Write,
        };
        let decision = rules.decide(&opened.names, &opener.program, access);
        if intent.get() == Some(&None) && open.read_at.elapsed() < INTENT_TIMEOUT {
            return Some(open);
        }
        let file = match opened.path {
            None => FileIs::Known,
            Some(_) if opened.can_be_ignored(guard.workload.started) => FileIs::Ignorable,
            Some(_) => FileIs::New,
        };
        let judgement = decision.as_ref().map(|decision| decision.judgement);
        let outcome =
            outcome::of(Facts { source: self.source, mode: rules.plan.mode, file, judgement });

        if outcome.marks_file {
            self.mark(guard, &opened, open.file.as_fd());
        }
        self.answer(&open, outcome.answer);

        let path = LazyCell::new(|| {
            opened.path.clone().or_else(|| file::opened_path(open.file.as_fd(), &opened.attributes))
        });
        match decision {
            Some(decision) if !outcome.answer.allow => {
                self.handles.rule_counts.count_denied(decision.judgement.rule.number);
                let finding = Finding {
                    rule: Some(Arc::clone(decision.judgement.rule)),
                    path: decision.name.to_path_buf(),
                    path_opened: path.clone().filter(|opened| **opened != **decision.name),
                    ..Finding::new(&guard.workload, &rules.plan, Kind::Denied)
                };
                self.handles.observer.report(Denial { finding, opener: *opener });
            }
            Some(decision) if outcome.counts => {
                self.handles.rule_counts.count_allowed(decision.judgement.rule.number)
            }
            _ => {}
        }
        if outcome.offers_directory
            && let Some(directory) = path.as_deref().and_then(|path| path.parent())
        {
            guard.inbox.hint(Input::IgnoreDirectory(directory.to_owned()));
        }
        drop(path);
        if let Some(hint) = outcome.hint {
            self.pass_on(guard, hint, open.file, opened);
        }
        None
    }

    fn pass_on(&self, guard: &Guard, hint: Hint, file: OwnedFd, opened: OpenedFile) {
        // Whoever closes a remote file may hang.
        let file =
            if self.source == Source::Remote { file::name_only(file.as_fd()) } else { Ok(file) };
        match (hint, file) {
            (Hint::Track, Ok(file)) => guard.inbox.hint(Input::Track { file, names: opened.names }),
            (Hint::Ignore, Ok(file)) => guard.inbox.hint(Input::IgnoreFile(file)),
            (_, Err(_)) => {}
        }
    }

    /// Stays with an open until it is answered. `on_retry` is called for each try that was too early.
    pub fn decide_with_retries(&self, mut open: Open, mut on_retry: impl FnMut()) {
        while let Some(undecided) = self.decide(open) {
            open = undecided;
            on_retry();
            std::thread::sleep(RETRY);
        }
    }

    pub fn serve(&self, event: Event<'_>) {
        if let Some(file) = event.file {
            self.decide_with_retries(Open { tid: event.pid, file, read_at: Instant::now() }, || {});
        }
    }

    fn mark(&self, guard: &Guard, opened: &OpenedFile, file: BorrowedFd<'_>) {
        let files = guard.files.pin();
        if files.len() < 2 * MAX_FILES {
            let OpenedFile { attributes, identity, names, .. } = opened;
            let guarded =
                Guarded { identity: *identity, changed: attributes.changed, names: names.clone() };
            files.insert(attributes.inode, guarded);
            let group =
                if self.source == Source::Remote { self.group } else { &self.handles.marks.gate };
            let _ = group.mark(Scope::Inode, mask::OPEN_PERM, file);
        }
    }

    fn answer(&self, open: &Open, answer: Answer) {
        let taken = self.group.answer(open.file.as_fd(), answer);
        METRICS.decision_duration.observe(open.read_at.elapsed().as_secs_f64());
        if answer.allow { &METRICS.allowed } else { &METRICS.denied }.inc();
        if answer.audit.is_some() && taken.is_some_and(|taken| taken < self.group.audit()) {
            METRICS.audit_fallbacks.inc();
        }
    }
}
