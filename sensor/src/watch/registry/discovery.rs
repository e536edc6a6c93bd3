//! How a cgroup becomes a candidate: by an event, a walk of the tree, or a hook.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::{
    Announcement, Signal,
    candidate::{Candidate, Identity},
    state::{Containers, Waiter},
};
use crate::{
    kernel::{cgroupfs::Cgroup, procfs::Proc},
    watch::Watch,
    workload::Claim,
};

impl Containers {
    /// Of two cgroups that claim one container, the outer or the older is its own.
    pub(super) fn is_impostor(&self, Candidate { cgroup, claim, .. }: &Candidate) -> bool {
        let is_its_own = |other: &Candidate| {
            let twin = other.claim == *claim
                && other.cgroup.id < cgroup.id
                && self.watch.tracker.cgroups.exists(&other.cgroup);
            let undecided =
                other.claim.has_id() && !matches!(other.identity, Identity::Foreign { .. });
            twin || (undecided && cgroup.path.starts_with(&format!("{}/", other.cgroup.path)))
        };
        self.candidates.values().any(is_its_own) || self.is_nested(cgroup)
    }

    /// A container may make cgroups under its own and name them after any other.
    fn is_nested(&self, cgroup: &Cgroup) -> bool {
        self.candidates.values().any(|outer| {
            let container = match outer.identity {
                Identity::Known(_) | Identity::NotAWorkload => true,
                Identity::Foreign { .. } => false,
                Identity::Unasked | Identity::Failed(_) => outer.claim.has_id() && outer.given_up,
            };
            container
                && cgroup
                    .path
                    .strip_prefix(&outer.cgroup.path)
                    .is_some_and(|rest| rest.starts_with('/'))
        })
    }

    pub(super) fn notice(&mut self, cgroup: Cgroup, claim: Claim) {
        if self.candidates.contains_key(&cgroup.id) || self.is_nested(&cgroup) {
            return;
        }
        if claim.has_id() {
            self.watch.tracker.add_container(&cgroup);
        }
        self.candidates.insert(cgroup.id, Candidate::new(cgroup, claim));
    }

    pub(super) fn read_tree(&mut self) {
        let watch = Arc::clone(&self.watch);
        watch.tracker.cgroups.walk("", &mut |cgroup| {
            if let Some(claim) = Claim::of(&cgroup.path) {
                self.notice(cgroup.clone(), claim);
            }
            self.candidates.get(&cgroup.id).is_none_or(|candidate| candidate.guard.is_none())
        });
    }

    pub(super) fn resync(&mut self) {
        self.read_tree();
        let Watch { tracker, observer, .. } = &*self.watch;
        for candidate in
            self.candidates.values().filter(|candidate| !tracker.cgroups.exists(&candidate.cgroup))
        {
            observer.relay_after_events(Signal::Removed(candidate.cgroup.id));
        }
        self.examine_all();
    }

    pub(super) fn announced(&mut self, container: Announcement, reply: oneshot::Sender<bool>) {
        let Some(cgroup) = self.watch.tracker.cgroups.lineage(Proc(container.pid)).pop() else {
            return;
        };
        let own = || Claim {
            id: container.description.id.clone(),
            namespace: None,
            podman: false,
            kubernetes: false,
        };
        let (id, claim) = (cgroup.id, Claim::of(&cgroup.path).unwrap_or_else(own));
        self.notice(cgroup, claim);
        if let Some(candidate) = self.candidates.get_mut(&id) {
            candidate.announced = Some(container);
            if let Identity::Foreign { confirmed } = &mut candidate.identity {
                *confirmed = false;
            }
        }
        self.examine(id);
        self.waiters.push((vec![id], Waiter::Hook(reply)));
    }
}
