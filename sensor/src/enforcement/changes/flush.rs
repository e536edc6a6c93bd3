//! Tells when all the changes up to some moment have been reported.
//!
//! Anybody may ask at any time, so asking must not alter what is reported. A save that is under way is
//! therefore waited for, and not split.

use std::time::Instant;

use sensor_kernel::clock::Moment;

use super::progress::Changes;
use crate::enforcement::coverage::Tree;

/// What a flush waits for. Each stage leaves out what has come since it began, so a workload that never
/// pauses does not keep it waiting.
#[derive(Clone, Copy)]
pub enum Flush {
    /// For the changes that were taken by this time to become findings.
    Delayed(Instant),
    /// For the findings that were unsettled by this time to be reported.
    Unsettled(Instant),
}

impl Flush {
    pub fn begin(changes: &mut Changes<impl Tree>, now: Moment) -> Self {
        changes.check_all_closed(now);
        Self::Delayed(now.instant)
    }

    /// Moves on as far as it can. True once all is reported.
    pub fn advance(&mut self, changes: &mut Changes<impl Tree>) -> bool {
        if matches!(*self, Self::Delayed(taken) if !changes.has_delayed_from(taken)) {
            *self = Self::Unsettled(changes.files.now.instant);
        }
        let Self::Unsettled(by) = *self else { return false };
        match changes.files.unsettled.since() {
            Some(since) => by < since,
            None => {
                changes.report_abandoned_swap_files();
                true
            }
        }
    }
}
