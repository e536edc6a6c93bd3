//! Gathers the facts of an open, and carries out their outcome.

use std::{
    cell::{LazyCell, OnceCell},
    os::fd::{AsFd as _, AsRawFd as _, BorrowedFd, OwnedFd},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use sensor_common::ProcessRecord;
use sensor_kernel::{
    cgroupfs::CgroupId,
    descriptors,
    fanotify::{Answer, Event, Group, Scope, ending, mask},
    file,
    procfs::Proc,
    system,
};
use sensor_policy::{Access, Verdict};

use super::{
    allowed::Allowed,
    comparing::Comparing,
    execs::{self, HasToCompare},
    open::{Handles, Open},
    outcome::{self, Facts, FileIs, Hint, Source},
};
use crate::enforcement::{
    guard::{Guard, MAX_FILES, Opener, Receiver},
    inbox::Input,
    names::{Guarded, OpenedFile},
    observer::Denial,
    programs::Requester,
    verdicts::{Decided, Seen},
};

/// How long the gate looks for the intent of an opener that has not gone to sleep: one that is
/// short of CPU can stay runnable for a while. After that the open counts as a write.
const INTENT_TIMEOUT: Duration = Duration::from_secs(2);

/// How soon it looks again.
pub const RETRY: Duration = Duration::from_micros(50);

/// Decides the opens that wait in a crashed sensor's group, and ends that group.
pub fn inherit(handles: Handles, group: Group) {
    ending::wind_up(&Arc::new(group), move |group, event| {
        let gate = Gate::new(&handles, Source::Inherited);
        Gate { group, comparing: Comparing::Now, ..gate }.serve(event)
    });
}

pub struct Gate<'a> {
    handles: &'a Handles,
    pub group: &'a Group,
    source: Source,
    comparing: Comparing,
    /// Takes the plainly allowed opens, if they are to be answered together.
    allowed: Option<&'a Allowed>,
}

impl<'a> Gate<'a> {
    pub fn new(handles: &'a Handles, source: Source) -> Self {
        let group = match source {
            Source::Mount => &handles.marks.mount_gate,
            Source::Remote => &handles.marks.remote_gate,
            Source::Marked | Source::Inherited => &handles.marks.gate,
        };
        // Each event of a remote file system has a thread to itself.
        let comparing = if source == Source::Remote { Comparing::Now } else { Comparing::Later };
        Self { handles, group, source, comparing, allowed: None }
    }

    /// The caller must answer those that it leaves in `allowed`.
    pub fn gathering(self, allowed: Option<&'a Allowed>) -> Self {
        Self { allowed, ..self }
    }

    /// A reserved descriptor must not wait in a queue.
    fn comparing_for(&self, open: &Open) -> Comparing {
        if descriptors::is_reserved(open.file.as_raw_fd()) {
            Comparing::Never
        } else {
            self.comparing
        }
    }

    fn leave_to_comparing_thread(
        &self,
        container: CgroupId,
        open: Open,
        decide: fn(&Gate<'_>, Open),
    ) {
        let handles = self.handles.clone();
        let source = self.source;
        let job = move |comparing| decide(&Gate { comparing, ..Gate::new(&handles, source) }, open);
        self.handles.comparing_threads.run(container, Box::new(job));
    }

    pub fn decide_exec(&self, open: Open) {
        let decided = execs::decide(self.handles, self.group, &open, self.comparing_for(&open));
        if let Err(HasToCompare(container)) = decided {
            self.leave_to_comparing_thread(container, open, |gate, open| gate.decide_exec(open));
        }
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
        open.answer(self.group, Answer::ALLOW);
        None
    }

    fn decide_for(&self, open: Open, opener: &ProcessRecord, guard: &Guard) -> Option<Open> {
        let rules = guard.rules.load();
        let Some(opened) = guard.look_up(&rules.plan, open.file.as_fd()) else {
            open.answer(self.group, Answer::ALLOW);
            return None;
        };
        let intent = OnceCell::new();
        let access = || match intent.get_or_init(|| open.only_reads(&self.handles.openers.tracker))
        {
            Some(true) => Access::Read,
            _ => Access::Write,
        };
        let user = || open.user(&self.handles.openers.tracker);
        let requester = Requester {
            program: &opener.program,
            process: Proc(open.tid),
            user: &user,
            now: &system::boot_now,
            reading: self.comparing.reading(),
        };
        let decided = rules.decide(rules.plan.mode, &opened.names, requester, access);
        if intent.get() == Some(&None) && open.read_at.elapsed() < INTENT_TIMEOUT {
            return Some(open);
        } else if let Decided::Provisional(decision) = &decided
            && decision.attempt.judgement.verdict == Verdict::Deny
            && self.comparing_for(&open) == Comparing::Later
        {
            self.leave_to_comparing_thread(guard.workload.cgroup, open, |gate, open| {
                gate.decide_with_retries(open, || {})
            });
            return None;
        }
        let attempt = decided.accept().map(|decision| decision.attempt);
        let file = match opened.path {
            None => FileIs::Known,
            Some(_) if opened.can_be_ignored(&guard.provenance) => FileIs::Ignorable,
            Some(_) => FileIs::New,
        };
        let judgement = attempt.map(|attempt| attempt.judgement);
        let outcome =
            outcome::of(Facts { source: self.source, mode: rules.plan.mode, file, judgement });
        let record = || {
            if !outcome.counts {
                return None;
            }
            self.handles.rule_counts.record(
                &guard.workload,
                attempt?,
                Seen::Waiting,
                SystemTime::now,
            )
        };

        if let Some(allowed) = self.allowed
            && outcome.is_plain()
        {
            record();
            allowed.add(open);
            return None;
        }
        if outcome.marks_file {
            self.mark(guard, &opened, open.file.as_fd());
        }
        let unreported =
            if outcome.answer.allow { None } else { Some(self.handles.observer.expect_denial()) };
        open.answer(self.group, outcome.answer);

        let path = LazyCell::new(|| {
            opened.path.clone().or_else(|| file::opened_path(open.file.as_fd(), &opened.attributes))
        });
        if let Some(finding) = record() {
            let finding = finding.opened_as(path.clone());
            self.handles.observer.report(Denial { finding, opener: *opener, is_runtime: false });
        }
        drop(unreported);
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
        let Some(file) = event.file else { return };
        let open = Open { tid: event.pid, file, read_at: Instant::now() };
        if event.mask & mask::OPEN_PERM != 0 {
            self.decide_with_retries(open, || {});
        } else if event.mask & mask::OPEN_EXEC_PERM != 0 {
            self.decide_exec(open);
        } else {
            execs::ask_again(self.group, open.file.as_fd());
        }
    }

    fn mark(&self, guard: &Guard, opened: &OpenedFile, file: BorrowedFd<'_>) {
        if guard.files.count() < 2 * MAX_FILES {
            let OpenedFile { attributes, identity, names, .. } = opened;
            let guarded =
                Guarded { identity: *identity, changed: attributes.changed, names: names.clone() };
            guard.files.insert(attributes.inode, guarded);
            let group =
                if self.source == Source::Remote { self.group } else { &self.handles.marks.gate };
            let _ = group.mark(Scope::Inode, mask::OPEN_PERM, file);
        }
    }
}
