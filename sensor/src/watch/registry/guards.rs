//! A workload's guard, from the moment that it can be armed to the end of its run.

use std::{collections::HashMap, sync::Arc, time::Instant};

use super::{
    candidate::{Candidate, Identity, Progress},
    entry::Entry,
    state::Containers,
};
use crate::{
    incident::{Finding, Kind},
    kernel::{cgroupfs::CgroupId, root::Root},
    metrics::METRICS,
    policy::{Plan, Rulebook},
    watch::{
        Guard, State,
        keeper::{self, Doorway, Input},
    },
    workload::{Description, Workload},
};

impl Containers {
    pub(super) fn examine_all(&mut self) {
        for id in self.candidates.keys().copied().collect::<Vec<_>>() {
            self.examine(id);
        }
    }

    /// Sees whether a candidate is ready to run, and starts its keeper if it is also known.
    pub(super) fn examine(&mut self, id: CgroupId) {
        let Some(candidate) = self
            .candidates
            .get_mut(&id)
            .filter(|c| matches!(c.progress, Progress::Idle) && !c.is_done())
        else {
            return;
        };
        let announced = || {
            candidate
                .announced
                .as_ref()
                .and_then(|container| Entry::before_pivot(container.pid, &container.rootfs))
        };
        let Some(entry) = Entry::find(&self.watch.tracker, &candidate.cgroup).or_else(announced)
        else {
            candidate.ready_since = None;
            return;
        };
        candidate.ready_since.get_or_insert_with(Instant::now);
        let Identity::Known(description) = &candidate.identity else { return };
        let (cgroup, description) = (candidate.cgroup.clone(), Description::clone(description));

        if self.is_impostor(&self.candidates[&id]) {
            self.candidates
                .entry(id)
                .and_modify(|candidate| candidate.identity = Identity::NotAWorkload);
            return;
        }

        self.watch.tracker.add_container(&cgroup);
        let guard = self.install(Workload::container(
            id,
            description,
            &self.watch.options.node_name,
            entry.started,
        ));
        self.watch.note_service(guard.workload.subject.service_group());
        let (follower, before_start) = (entry.follow(&self.watch, &guard), !entry.running);
        let started = keeper::start(&self.watch, &guard, entry.doorway());
        let Some(candidate) = self.candidates.get_mut(&id) else { return };
        (candidate.guard, candidate.follower) = (Some(guard), Some(follower));
        match started {
            Ok(()) => candidate.progress = Progress::Arming { before_start },
            Err(error) => self.give_up(id, format!("cannot start a thread for it: {error}")),
        }
    }

    fn plan(&self, workload: &Workload) -> Plan {
        let Rulebook { policy, learned } = &*self.rulebook;
        if workload.is_host() {
            policy.host_plan()
        } else {
            policy.plan(&workload.subject, learned)
        }
    }

    fn install(&self, workload: Workload) -> Arc<Guard> {
        let (id, plan) = (workload.cgroup, self.plan(&workload));
        let guard = Arc::new(Guard::new(workload, plan));
        self.edit_guards(|guards| drop(guards.insert(id, Arc::clone(&guard))));
        guard
    }

    /// This task is the one writer.
    fn edit_guards(&self, edit: impl FnOnce(&mut HashMap<CgroupId, Arc<Guard>>)) {
        let mut guards = HashMap::clone(&self.watch.guards.load());
        edit(&mut guards);
        self.watch.guards.store(Arc::new(guards));
    }

    pub(super) fn watch_host(&mut self) {
        let Some(path) = &self.watch.options.host_root else { return };
        let guard = self.install(Workload::host(&self.watch.options.node_name));
        let doorway =
            |root| Doorway { root, mount_namespace: None, shares_users: true, held: false };
        self.host_armed = false;
        if let Err(error) =
            Root::new(path).and_then(|root| keeper::start(&self.watch, &guard, doorway(root)))
        {
            tracing::error!(?path, %error, "cannot watch the host");
        }
    }

    /// The candidate that a guard still stands for.
    fn candidate_of(&mut self, guard: &Arc<Guard>) -> Option<&mut Candidate> {
        let candidate = self.candidates.get_mut(&guard.workload.cgroup)?;
        candidate
            .guard
            .as_ref()
            .is_some_and(|current| Arc::ptr_eq(current, guard))
            .then_some(candidate)
    }

    pub(super) fn armed(&mut self, guard: &Arc<Guard>, outcome: Result<(), String>) {
        self.host_armed |= guard.workload.is_host() && outcome.is_ok();
        let Some(candidate) = self.candidate_of(guard) else { return };
        if let Err(reason) = outcome {
            return self.give_up(guard.workload.cgroup, reason);
        }
        let in_time = matches!(candidate.progress, Progress::Arming { before_start: true })
            && !candidate.given_up;
        candidate.progress = Progress::Armed;
        METRICS
            .armings
            .with_label_values(&[if in_time { "before_start" } else { "after_start" }])
            .inc();
        let (workload, mode) = (&guard.workload, guard.plan().mode.title());
        tracing::info!(
            id = workload.id,
            name = workload.subject.name,
            mode,
            before_start = in_time,
            "armed a container"
        );
    }

    /// Stops waiting for a container and says that it is unguarded. Arming it goes on.
    pub(super) fn give_up(&mut self, id: CgroupId, reason: String) {
        let Some(candidate) = self.candidates.get_mut(&id).filter(|candidate| !candidate.given_up)
        else {
            return;
        };
        candidate.given_up = true;
        // Any cgroup can look like one of `ctr`'s.
        if candidate.guard.is_none() && !candidate.claim.has_id() && candidate.announced.is_none() {
            return;
        }
        let (guard, description) = (
            candidate.guard.clone(),
            Description { id: candidate.claim.id.clone(), ..Description::default() },
        );
        let guard = guard.unwrap_or_else(|| {
            self.install(Workload::container(id, description, &self.watch.options.node_name, 0))
        });
        if guard.state() == State::Arming {
            guard.set_state(State::Unguarded);
        }
        METRICS.armings.with_label_values(&["unguarded"]).inc();
        tracing::warn!(id = guard.workload.id, reason, "a container is running unguarded");
        self.watch.reporter.report(Finding {
            reason: Some(reason),
            ..Finding::new(&guard.workload, &guard.plan(), Kind::Unguarded)
        });
        self.candidates.entry(id).and_modify(|candidate| candidate.guard = Some(guard));
    }

    pub(super) fn exited(&mut self, guard: &Arc<Guard>) {
        let watch = Arc::clone(&self.watch);
        let Some(candidate) = self.candidate_of(guard) else { return };
        match Entry::find(&watch.tracker, &candidate.cgroup).filter(|entry| entry.running) {
            Some(entry) => candidate.follower = Some(entry.follow(&watch, guard)),
            None => self.retire(guard.workload.cgroup),
        }
    }

    /// Ends a container's run. Its cgroup may stay, and hold another.
    pub(super) fn retire(&mut self, id: CgroupId) {
        let Some(candidate) = self.candidates.get_mut(&id) else { return };
        (candidate.progress, candidate.ready_since, candidate.given_up) =
            (Progress::Idle, None, false);
        candidate.announced = None;
        candidate.follower.take().inspect(|follower| follower.abort());
        if let Some(guard) = candidate.guard.take() {
            guard.inbox.order(Input::Stop);
            self.edit_guards(|guards| drop(guards.remove(&id)));
        }
    }

    /// The guards that have a keeper.
    pub(super) fn kept(&self) -> impl Iterator<Item = Arc<Guard>> {
        self.watch.guards().into_iter().filter(|guard| {
            self.candidates
                .get(&guard.workload.cgroup)
                .is_none_or(|candidate| !matches!(candidate.progress, Progress::Idle))
        })
    }

    pub(super) fn replan(&mut self, rulebook: Arc<Rulebook>, token: &Arc<dyn Send + Sync>) {
        self.rulebook = rulebook;
        for guard in self.kept() {
            guard
                .inbox
                .order(Input::Replan(Box::new(self.plan(&guard.workload)), Arc::clone(token)));
        }
    }
}
