//! The starts and the hooks that wait for containers to be marked.

#![forbid(clippy::disallowed_methods)]

use std::{sync::Arc, time::Instant};

use sensor_kernel::cgroupfs::CgroupId;
use tokio::sync::oneshot;

use super::{barrier::WaitingExec, candidate::Candidate, candidates::Candidates, lifecycle::Phase};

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
    pub fn add(
        &mut self,
        who: Who,
        candidates: &mut Candidates,
        chosen: Vec<CgroupId>,
        now: Instant,
    ) {
        let mut containers = Vec::new();
        for key in chosen {
            let Some(candidate) = candidates.get_mut(key) else { continue };
            if must_wait_for(candidate, now) || matches!(who, Who::Hook(_)) {
                candidate.inquiry.ask_again(now);
                containers.push(key);
            }
        }
        self.0.push(Waiter { who, since: now, containers });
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

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use sensor_engines::Claim;

    use super::*;
    use crate::{
        discovery::{candidate::Site, lifecycle::Event},
        workload::Presence,
    };

    #[test]
    fn an_unclaimed_container_waits_for_the_answer_to_a_question_that_is_put_meanwhile() {
        let start = testbed::some_instant();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut candidates = Candidates::default();
        let key = candidates.add(Site::Listing, Claim::default(), at(0)).unwrap();
        let candidate = candidates.get_mut(key).unwrap();
        candidate.take(Event::Seen(Presence::Waiting), at(0));
        candidate.take(Event::Unknown, at(0));
        candidate.inquiry.put(at(1));

        let mut waiters = Waiters::default();
        let (reply, mut is_armed) = oneshot::channel();
        waiters.add(Who::Hook(reply), &mut candidates, vec![key], at(2));
        candidates.get_mut(key).unwrap().inquiry.take_answer();
        waiters.release(&candidates);
        assert_eq!(is_armed.try_recv(), Err(oneshot::error::TryRecvError::Empty));

        let inquiry = &mut candidates.get_mut(key).unwrap().inquiry;
        assert_eq!(inquiry.due_at(), Some(at(2)));
        inquiry.put(at(3));
        inquiry.take_answer();
        waiters.release(&candidates);
        assert_eq!(is_armed.try_recv(), Ok(false));
    }
}
