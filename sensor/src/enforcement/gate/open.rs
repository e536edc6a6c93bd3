//! An open that waits, and what it takes to decide it.

use std::{
    os::fd::{AsFd as _, OwnedFd},
    sync::Arc,
    time::Instant,
};

use sensor_kernel::{
    fanotify::{Answer, Group},
    intent::Intent,
    procfs::Proc,
};

use super::comparing::ComparingThreads;
use crate::{
    enforcement::{guard::Openers, marks::Marks, observer::Mailbox, verdicts::RuleCounts},
    reporting::metrics::METRICS,
    workload::Tracker,
};

/// What the gate's threads use.
#[derive(Clone)]
pub struct Handles {
    pub marks: Arc<Marks>,
    pub openers: Arc<Openers>,
    pub rule_counts: Arc<RuleCounts>,
    pub observer: Arc<Mailbox>,
    pub comparing_threads: Arc<ComparingThreads>,
}

pub struct Open {
    pub tid: u32,
    pub file: OwnedFd,
    pub read_at: Instant,
}

impl Open {
    /// Whether it is known only to read. `None` if that cannot be seen yet.
    pub fn only_reads(&self, tracker: &Tracker) -> Option<bool> {
        let thread = Proc(self.tid);
        let waiting = tracker.tables.as_ref().map(|tables| &tables.waiting);
        match waiting.map(|it| it.intent(thread)) {
            Some(Intent::Read) => return Some(true),
            Some(Intent::Write) => return Some(false),
            Some(Intent::Hidden) | None => {}
        }
        let intent = thread.intent().or_else(|| {
            // On the opener's own CPU, it is we who keep it from going to sleep.
            std::thread::yield_now();
            thread.intent()
        });
        Some(match (intent?, waiting) {
            (Intent::Write, _) => false,
            (shown, Some(waiting)) => waiting.opens_only_to_read(thread, self.file.as_fd(), shown),
            (shown, None) => shown == Intent::Read,
        })
    }

    /// The opener's effective user.
    pub fn user(&self, tracker: &Tracker) -> Option<u32> {
        let thread = Proc(self.tid);
        let by_ebpf = tracker.tables.as_ref().and_then(|tables| tables.waiting.user(thread));
        by_ebpf.or_else(|| Some(thread.status()?.euid))
    }

    /// Counts an answer that has just been given.
    pub fn count(&self, answer: Answer) {
        METRICS.decision_duration.observe(self.read_at.elapsed().as_secs_f64());
        if answer.allow { &METRICS.allowed } else { &METRICS.denied }.inc();
    }

    pub fn answer(&self, group: &Group, answer: Answer) {
        let taken = group.answer(self.file.as_fd(), answer);
        self.count(answer);
        if answer.audit.is_some() && taken.is_some_and(|taken| taken < group.audit()) {
            METRICS.audit_fallbacks.inc();
        }
    }
}
