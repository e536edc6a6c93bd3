//! Moves learned entries on to their next state when the rules change.

use std::sync::Arc;

use super::view::View;
use crate::enforcement::{
    guard::Guard,
    learning::{Change, Outbox, Protected},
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
        for entry in self.protected.review(&change) {
            let is_in_cluster = after.cluster.learned.lists(&entry);
            self.outbox.send(entry, is_in_cluster);
        }
    }
}
