//! The registry's task: the candidates, and those who wait for them.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use tokio::sync::{mpsc::UnboundedReceiver, oneshot};

use super::{
    Announcement, Signal,
    candidate::{Candidate, Identity, Progress},
    entry::Entry,
};
use crate::{
    incident::{Finding, Kind},
    kernel::{
        cgroupfs::{Cgroup, CgroupId},
        procfs::Proc,
        root::Root,
    },
    metrics::METRICS,
    policy::{Plan, Rulebook},
    watch::{
        Guard, State, Watch,
        hold::Held,
        keeper::{self, Doorway, Input},
    },
    workload::{Claim, Description, Workload},
};

/// How often the engines are probed, and without eBPF the cgroup tree is read.
const POLL: Duration = Duration::from_secs(1);
/// How often the tree is read with eBPF, in case anything was missed.
const RESYNC: Duration = Duration::from_secs(60);
/// How often a container that is being built is looked at.
const LOOK_AHEAD: Duration = Duration::from_millis(8);
/// The time to arm a container where starts are not held.
const UNHELD_TIMEOUT: Duration = Duration::from_secs(5);

enum Waiter {
    Start(#[expect(dead_code, reason = "held for its drop")] Arc<Held>),
    Hook(oneshot::Sender<bool>),
}

struct Containers {
    watch: Arc<Watch>,
    rulebook: Arc<Rulebook>,
    candidates: HashMap<CgroupId, Candidate>,
    waiters: Vec<(Vec<CgroupId>, Waiter)>,
    host_armed: bool,
}

pub async fn serve(
    watch: Arc<Watch>,
    rulebook: Arc<Rulebook>,
    mut signals: UnboundedReceiver<Signal>,
) {
    tokio::spawn(probe_engines(Arc::clone(&watch)));
    let period = if watch.tracker.tables.is_some() { RESYNC } else { POLL };
    let mut containers = Containers {
        watch,
        rulebook,
        candidates: HashMap::new(),
        waiters: Vec::new(),
        host_armed: true,
    };
    containers.watch_host();
    let mut resync_at = Instant::now();
    loop {
        if resync_at <= Instant::now() {
            containers.resync();
            resync_at = Instant::now() + period;
        }
        let wake_at = containers.advance().map_or(resync_at, |due| due.min(resync_at));
        let wake_at = if containers.look_ahead() {
            wake_at.min(Instant::now() + LOOK_AHEAD)
        } else {
            wake_at
        };
        containers.watch.ready.store(containers.is_ready(), Relaxed);
        containers
            .watch
            .settled
            .store(!containers.candidates.values().any(Candidate::is_awaited), Relaxed);
        if let Ok(Some(signal)) = tokio::time::timeout_at(wake_at.into(), signals.recv()).await {
            containers.take(signal);
        }
    }
}

async fn probe_engines(watch: Arc<Watch>) {
    loop {
        if watch.engines.probe().await {
            watch.signal(Signal::EngineFound);
        }
        let all_found = watch.engines.statuses().iter().all(|engine| engine.kind.is_some());
        tokio::time::sleep(if all_found { 5 * POLL } else { POLL }).await;
    }
}

impl Containers {
    fn take(&mut self, signal: Signal) {
        match signal {
            Signal::Made(cgroup, claim) => self.notice(cgroup, claim),
            Signal::Removed(id) => {
                self.retire(id);
                self.candidates.remove(&id);
            }
            Signal::Entered(homes) => homes.into_iter().for_each(|id| self.examine(id)),
            Signal::Exited(guard) => self.exited(&guard),
            Signal::Held(held) => {
                if self.watch.tracker.tables.is_none() {
                    self.read_tree();
                }
                self.examine_all();
                let awaited =
                    self.candidates.iter().filter(|(_, candidate)| candidate.is_awaited());
                self.waiters.push((awaited.map(|(id, _)| *id).collect(), Waiter::Start(held)));
            }
            Signal::Announced(container, reply) => self.announced(container, reply),
            Signal::Described(id, answer) => {
                let Some(candidate) = self.candidates.get_mut(&id) else { return };
                candidate.answered(answer);
                // One that was listed as unguarded may turn out to be no workload of ours.
                if candidate.is_done() && matches!(candidate.progress, Progress::Idle) {
                    self.retire(id);
                }
                self.examine(id);
            }
            Signal::Armed(guard, outcome) => self.armed(&guard, outcome),
            Signal::Replan(rulebook, token) => self.replan(rulebook, &token),
            Signal::Flush(token) => {
                self.kept().for_each(|guard| guard.inbox.order(Input::Flush(Arc::clone(&token))))
            }
            Signal::EngineFound => {
                let foreign = self
                    .candidates
                    .values_mut()
                    .filter(|c| matches!(c.identity, Identity::Foreign { .. }));
                foreign.for_each(|candidate| candidate.ask_at = Some(Instant::now()));
            }
            Signal::Resync => self.resync(),
        }
    }

    fn timeout(&self) -> Duration {
        Some(self.watch.options.hold_timeout)
            .filter(|timeout| !timeout.is_zero())
            .unwrap_or(UNHELD_TIMEOUT)
    }

    /// Asks what is to be asked, gives up on what is overdue, and releases who may go. Gives the
    /// time at which there will be more of that.
    fn advance(&mut self) -> Option<Instant> {
        let (now, timeout) = (Instant::now(), self.timeout());
        let deadline = |candidate: &Candidate| {
            candidate.ready_since.filter(|_| candidate.is_awaited()).map(|since| since + timeout)
        };
        for (id, candidate) in
            self.candidates.iter_mut().filter(|(_, candidate)| candidate.is_to_be_asked(now))
        {
            (candidate.asking, candidate.ask_at) = (Some(candidate.ready_since.is_some()), None);
            let (watch, id, claim) = (Arc::clone(&self.watch), *id, candidate.claim.clone());
            tokio::spawn(async move {
                watch.signal(Signal::Described(id, watch.engines.describe(&claim).await))
            });
        }
        let overdue = self
            .candidates
            .iter()
            .filter(|(_, candidate)| deadline(candidate).is_some_and(|at| at <= now));
        for id in overdue.map(|(id, _)| *id).collect::<Vec<_>>() {
            let reason = match &self.candidates[&id].identity {
                Identity::Known(_) => format!("marking its files took more than {timeout:?}"),
                Identity::Failed(error) => format!("its engine failed to describe it: {error}"),
                _ => format!("its engine did not describe it within {timeout:?}"),
            };
            self.give_up(id, reason);
        }
        let candidates = &self.candidates;
        let free = self.waiters.extract_if(.., |(ids, _)| {
            !ids.iter().any(|id| candidates.get(id).is_some_and(Candidate::is_awaited))
        });
        for (ids, waiter) in free {
            if let Waiter::Hook(reply) = waiter {
                let _ = reply
                    .send(ids.iter().all(|id| candidates.get(id).is_some_and(Candidate::is_done)));
            }
        }
        let asks = candidates
            .values()
            .filter(|candidate| candidate.asking.is_none())
            .filter_map(|candidate| candidate.ask_at);
        asks.chain(candidates.values().filter_map(deadline)).min()
    }

    /// Begins to arm the containers that are built, while their engines get round to starting them.
    /// True if more are to come.
    fn look_ahead(&mut self) -> bool {
        let mut building =
            self.candidates.values().filter(|candidate| candidate.is_being_built()).peekable();
        let more = building.peek().is_some();
        let built = building.filter(|candidate| {
            Entry::find(&self.watch.tracker, &candidate.cgroup).is_some_and(|entry| entry.orphaned)
        });
        for id in built.map(|candidate| candidate.cgroup.id).collect::<Vec<_>>() {
            self.examine(id);
        }
        more
    }

    fn is_ready(&self) -> bool {
        let lags = |candidate: &Candidate| {
            let held = matches!(candidate.progress, Progress::Arming { before_start: true })
                && !candidate.given_up;
            let container = candidate.is_awaited() || candidate.guard.is_some();
            container && !candidate.is_done() && !held
        };
        self.host_armed && !self.candidates.values().any(lags)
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

    fn notice(&mut self, cgroup: Cgroup, claim: Claim) {
        if self.candidates.contains_key(&cgroup.id) || self.is_nested(&cgroup) {
            return;
        }
        if claim.has_id() {
            self.watch.tracker.add_container(&cgroup);
        }
        self.candidates.insert(cgroup.id, Candidate::new(cgroup, claim));
    }

    fn read_tree(&mut self) {
        let watch = Arc::clone(&self.watch);
        watch.tracker.cgroups.walk("", &mut |cgroup| {
            if let Some(claim) = Claim::of(&cgroup.path) {
                self.notice(cgroup.clone(), claim);
            }
            self.candidates.get(&cgroup.id).is_none_or(|candidate| candidate.guard.is_none())
        });
    }

    fn resync(&mut self) {
        self.read_tree();
        let Watch { tracker, observer, .. } = &*self.watch;
        for candidate in
            self.candidates.values().filter(|candidate| !tracker.cgroups.exists(&candidate.cgroup))
        {
            observer.relay_after_events(Signal::Removed(candidate.cgroup.id));
        }
        self.examine_all();
    }

    fn examine_all(&mut self) {
        for id in self.candidates.keys().copied().collect::<Vec<_>>() {
            self.examine(id);
        }
    }

    /// Sees whether a candidate is ready to run, and starts its keeper if it is also known.
    fn examine(&mut self, id: CgroupId) {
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

        // Of two cgroups that claim one container, the outer or the older is its own.
        let undecided = |outer: &Candidate| {
            outer.claim.has_id() && !matches!(outer.identity, Identity::Foreign { .. })
        };
        let mut others = self.candidates.values().filter(|other| other.cgroup.id != id);
        if others.any(|other| {
            let twin = other.claim == self.candidates[&id].claim
                && other.cgroup.id < id
                && self.watch.tracker.cgroups.exists(&other.cgroup);
            twin || (undecided(other)
                && cgroup.path.starts_with(&format!("{}/", other.cgroup.path)))
        }) || self.is_nested(&cgroup)
        {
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

    fn watch_host(&mut self) {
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

    fn armed(&mut self, guard: &Arc<Guard>, outcome: Result<(), String>) {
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
    fn give_up(&mut self, id: CgroupId, reason: String) {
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

    fn announced(&mut self, container: Announcement, reply: oneshot::Sender<bool>) {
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

    fn exited(&mut self, guard: &Arc<Guard>) {
        let watch = Arc::clone(&self.watch);
        let Some(candidate) = self.candidate_of(guard) else { return };
        match Entry::find(&watch.tracker, &candidate.cgroup).filter(|entry| entry.running) {
            Some(entry) => candidate.follower = Some(entry.follow(&watch, guard)),
            None => self.retire(guard.workload.cgroup),
        }
    }

    /// Ends a container's run. Its cgroup may stay, and hold another.
    fn retire(&mut self, id: CgroupId) {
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
    fn kept(&self) -> impl Iterator<Item = Arc<Guard>> {
        self.watch.guards().into_iter().filter(|guard| {
            self.candidates
                .get(&guard.workload.cgroup)
                .is_none_or(|candidate| !matches!(candidate.progress, Progress::Idle))
        })
    }

    fn replan(&mut self, rulebook: Arc<Rulebook>, token: &Arc<dyn Send + Sync>) {
        self.rulebook = rulebook;
        for guard in self.kept() {
            guard
                .inbox
                .order(Input::Replan(Box::new(self.plan(&guard.workload)), Arc::clone(token)));
        }
    }
}
