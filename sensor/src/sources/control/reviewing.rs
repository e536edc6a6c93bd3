//! Moves learned entries on to their next state when the rules change, and warns of what a promotion lets in.

use std::sync::Arc;

use sensor_policy::LearnedEntry;

use super::{log, view::View};
use crate::enforcement::{
    guard::Guard,
    learning::{Change, Outbox, Protected, Review},
};

pub struct Reviewer {
    pub protected: Arc<Protected>,
    pub outbox: Outbox,
}

impl Reviewer {
    /// See [`Change`] for `was_current`.
    pub(super) fn review(
        &self,
        before: &View,
        after: &View,
        guards: &[Arc<Guard>],
        was_current: bool,
    ) {
        let containers = guards.iter().map(|guard| &guard.workload).filter(|it| !it.is_host());
        let running = &Vec::from_iter(containers.map(|workload| &workload.subject));
        let change =
            Change { before: &before.rulebook, after: &after.rulebook, running, was_current };
        let Review { moved_on, entered } = self.protected.review(&change);
        for entry in moved_on {
            let is_in_cluster = after.cluster.learned.lists(&entry);
            self.outbox.send(entry, is_in_cluster);
        }
        let learned =
            after.rulebook.learned.entries_where(|it, _| entered.contains(&it.service_group));
        learned
            .filter(LearnedEntry::is_open_to_exec_sessions)
            .for_each(|it| log::open_to_exec_sessions(&it));
    }
}
