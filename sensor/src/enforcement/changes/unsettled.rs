//! Delays findings for a moment, so that the steps of one save can be taken together.

use std::time::{Duration, Instant};

use crate::reporting::incident::Finding;

/// A save is over when nothing has changed for this long. It is longer than a write waits for its close.
const QUIET: Duration = Duration::from_millis(300);
pub const LONGEST: Duration = Duration::from_secs(2);
const MAX_FINDINGS: usize = 512;

#[derive(Default)]
pub struct Unsettled {
    findings: Vec<Finding>,
    /// When the first and the last came.
    times: Option<(Instant, Instant)>,
}

impl Unsettled {
    pub fn add(&mut self, finding: Finding, now: Instant) {
        self.times.get_or_insert((now, now)).1 = now;
        self.findings.push(finding);
    }

    pub fn is_full(&self) -> bool {
        self.findings.len() >= MAX_FINDINGS
    }

    pub fn is_empty(&self) -> bool {
        self.findings.is_empty()
    }

    /// When the oldest finding came.
    pub fn since(&self) -> Option<Instant> {
        self.times.map(|(first, _)| first)
    }

    /// While events wait to be taken, it is the watcher that has paused, and not the workload.
    pub fn due(&self, has_waiting_events: bool) -> Option<Instant> {
        let (first, last) = self.times?;
        let latest = first + LONGEST;
        Some(if has_waiting_events { latest } else { latest.min(last + QUIET) })
    }

    pub fn take(&mut self) -> Vec<Finding> {
        std::mem::take(self).findings
    }
}
