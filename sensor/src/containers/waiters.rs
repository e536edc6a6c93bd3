//! The starts and the hooks that wait for containers to be marked.

use std::{sync::Arc, time::Instant};

use tokio::sync::oneshot;

use super::{barrier::WaitingExec, candidate::Candidate, candidates::Candidates, lifecycle::Phase};
use crate::kernel::cgroupfs::CgroupId;

pub enum Who {
    Start(#[expect(dead_code, reason = "kept for its drop")] Arc<WaitingExec>),
    /// Answered with whether the container may start guarded.
    Hook(oneshot::Sender<bool>),
}

struct Waiter {
    who: Who,
    since: Instant,
    containers: Vec<CgroupId>,
}

#[derive(Default)]
pub struct Waiters(Vec<Waiter>);

/// An engine may list a container only once it has been built. So one that is unclaimed is let go only
/// on an answer to a question that was put while its start waited.
fn must_wait_for(candidate: &Candidate, since: Instant) -> bool {
    candidate.phase.delays_starts()
        || (candidate.may_be_claimed_in_time() && !candidate.inquiry.has_answer_since(since))
}

impl Waiters {
    /// Has `who` wait for those of the `chosen` that are not ready.
    pub fn add(&mut self, who: Who, candidates: &mut Candidates, chosen: Vec<CgroupId>) {
        let since = Instant::now();
        let mut containers = Vec::new();
        for key in chosen {
            let Some(candidate) = candidates.get_mut(key) else { continue };
            if must_wait_for(candidate, since) || matches!(who, Who::Hook(_)) {
                candidate.inquiry.ask_again(since);
                containers.push(key);
            }
        }
        self.0.push(Waiter { who, since, containers });
    }

    pub fn release(&mut self, candidates: &Candidates) {
        let is_free = |waiter: &mut Waiter| {
            let mut awaited = waiter.containers.iter().filter_map(|key| candidates.get(*key));
            !awaited.any(|candidate| must_wait_for(candidate, waiter.since))
        };
        for Waiter { who, containers, .. } in self.0.extract_if(.., is_free) {
            if let Who::Hook(reply) = who {
                let is_done = |key: &CgroupId| {
                    let phase = candidates.get(*key).map(|candidate| candidate.phase);
                    matches!(phase, Some(Phase::Marked(_) | Phase::Armed | Phase::PassedOver))
                };
                let _ = reply.send(containers.iter().all(is_done));
            }
        }
    }
}
