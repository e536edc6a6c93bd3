//! Gives workloads their guards and watchers, and takes them away.

use std::{collections::HashMap, fs::File, io, path::Path, sync::Arc, time::SystemTime};

use sensor_engines::Description;
use sensor_kernel::{
    cgroupfs::{Cgroup, CgroupId},
    descriptors,
    procfs::Proc,
    root::Root,
    system,
};
use sensor_policy::{Mode, Plan, Rulebook};

use super::{follow::Follower, shared::Shared, signal::Signal};
use crate::{
    enforcement::{
        done::{self, Done, Pending},
        guard::{Arming, Guard},
        inbox::Input,
        watcher::{self, WorkloadRoot},
    },
    reporting::incident::{Finding, Kind},
    workload::{FirstProcess, Start, Workload},
};

pub struct Watchers {
    shared: Arc<Shared>,
    handles: watcher::Handles,
    rulebook: Arc<Rulebook>,
    /// The guards that have a watcher, with what follows their first process. The host has no follower.
    watched: HashMap<CgroupId, (Arc<Guard>, Option<Follower>)>,
    /// The watchers that were told to stop, and may have more to report, by their workloads' labels.
    stopping: Vec<(String, Pending)>,
    /// The one that the sensor runs in, if opens wait after a crash. No replacement could start there
    /// in Protect, as it would wait for itself.
    own_container: Option<CgroupId>,
}

impl Watchers {
    pub fn new(shared: Arc<Shared>, handles: watcher::Handles, rulebook: Arc<Rulebook>) -> Self {
        Self {
            shared,
            handles,
            rulebook,
            watched: HashMap::new(),
            stopping: Vec::new(),
            own_container: None,
        }
    }

    fn start_watcher(&self, guard: &Arc<Guard>, root: WorkloadRoot) {
        let signals = self.shared.signals.clone();
        let marked = Arc::clone(guard);
        watcher::start(&self.handles, guard, root, move |outcome| {
            signals.send(Signal::Marked(marked, outcome))
        })
    }

    fn plan(&self, workload: &Workload) -> Plan {
        if workload.is_host() {
            return self.rulebook.policy.host_plan();
        }
        let mut plan =
            self.handles.protected.plan(&self.rulebook, &workload.subject, jiff::Timestamp::now());
        if self.own_container == Some(workload.cgroup) {
            plan.mode = plan.mode.min(Mode::Monitor);
        }
        plan
    }

    /// Lists a workload, in the place of any before it.
    fn install(&mut self, workload: Workload, cgroup: Option<Cgroup>) -> Arc<Guard> {
        let key = workload.cgroup;
        self.stop_watcher(key);
        let plan = self.plan(&workload);
        let guard = Arc::new(Guard::new(workload, cgroup, plan));
        let guards = &self.shared.openers.guards;
        guards.insert(&guard);
        let running = guards.all().into_iter().map(|it| it.workload.subject.service_group());
        self.handles.protected.keep_to_limit(running, jiff::Timestamp::now());
        guard
    }

    fn container(&self, key: CgroupId, description: Description, started: i64) -> Workload {
        Workload::container(key, description, &self.shared.options.node_name, started)
    }

    pub fn watch_host(&mut self, root: &Path) {
        let guard = self.install(Workload::host(&self.shared.options.node_name), None);
        let way_in = |root| WorkloadRoot {
            root,
            mount_namespace: None,
            shares_users: true,
            is_waiting: false,
        };
        match Root::new(root).map(|root| self.start_watcher(&guard, way_in(root))) {
            Ok(()) => drop(self.watched.insert(Workload::HOST, (guard, None))),
            Err(error) => {
                tracing::error!(?root, %error, "cannot watch the host");
                guard.set_arming(Arming::Unguarded(format!("cannot open its root: {error}")));
            }
        }
    }

    /// Lists a container that has no watcher, so that it can be reported as unguarded.
    pub fn list(&mut self, key: CgroupId, description: Description) -> Arc<Guard> {
        self.install(self.container(key, description, 0), None)
    }

    /// Lists a container, and starts the watcher that marks its files. `is_waiting` says that it waits to be
    /// started.
    pub fn mark(
        &mut self,
        cgroup: &Cgroup,
        description: Description,
        first: &FirstProcess,
        is_waiting: bool,
    ) -> io::Result<()> {
        let tracker = &self.shared.openers.tracker;
        tracker.add_container(cgroup);
        let remembered = || tracker.remembered.start_directory(first.process.0, first.stat.born);
        let start = Start::of(first, description.directory.clone().or_else(remembered));
        if self.shared.options.opens_wait_after_crash
            && Proc::own().with_ancestors().any(|it| it.0 == first.process.0)
        {
            self.own_container = Some(cgroup.id);
        }
        let workload = self.container(cgroup.id, description, system::wall_time(first.stat.born));
        let guard = self.install(Workload { start, ..workload }, Some(cgroup.clone()));
        self.shared.services.note(guard.workload.subject.service_group());
        let way_in = WorkloadRoot {
            root: Root::from(descriptors::spare(first.root.try_clone()?)?),
            mount_namespace: File::open(first.thread.path("ns/mnt"))
                .and_then(descriptors::spare)
                .ok(),
            is_waiting,
            shares_users: first.thread.shares_users_with(Proc::own()),
        };
        self.start_watcher(&guard, way_in);
        self.follow(guard, first);
        Ok(())
    }

    /// Has this process stand for the container from now on.
    pub fn follow(&mut self, guard: Arc<Guard>, first: &FirstProcess) {
        let follower = Follower::start(&self.shared.signals, &guard, first);
        self.watched.insert(guard.workload.cgroup, (guard, Some(follower)));
    }

    pub fn stop_watcher(&mut self, key: CgroupId) {
        if let Some((guard, _)) = self.watched.remove(&key) {
            let (done, pending) = done::pair();
            guard.inbox.stop_watcher(done);
            self.stopping.retain(|(_, pending)| !pending.is_over());
            self.stopping.push((guard.workload.label().to_owned(), pending));
        }
    }

    pub fn remove(&mut self, key: CgroupId) {
        self.stop_watcher(key);
        self.shared.openers.guards.remove(key);
    }

    pub fn report_unguarded(&self, guard: &Guard, reason: String) {
        tracing::warn!(id = guard.workload.id, reason, "a container is running unguarded");
        self.handles.reporter.report(Finding {
            reason: Some(reason),
            ..Finding::new(&guard.workload, guard.plan().mode, Kind::Unguarded, SystemTime::now())
        });
    }

    /// It is done once the rules are in force everywhere.
    pub fn replan(&mut self, rulebook: Arc<Rulebook>, done: &Done) {
        self.rulebook = rulebook;
        self.shared.rule_counts.keep_for(&self.rulebook.policy);
        for guard in self.shared.openers.guards.all() {
            let plan = self.plan(&guard.workload);
            if self.watched.contains_key(&guard.workload.cgroup) {
                guard.inbox.order(Input::Replan(Box::new(plan), done.clone()));
            } else {
                guard.show_plan(plan);
            }
        }
    }

    /// Has each watcher report the changes so far. Gives their flushes, by their workloads' labels.
    pub fn flush(&self) -> Vec<(String, Pending)> {
        let flush = |(guard, _): &(Arc<Guard>, _)| {
            let (done, pending) = done::pair();
            guard.inbox.order(Input::Flush(done));
            (guard.workload.label().to_owned(), pending)
        };
        self.watched.values().map(flush).chain(self.stopping.iter().cloned()).collect()
    }

    /// It is done once every watcher has reported its unsettled findings.
    pub fn finish(&self, done: &Done) {
        for (guard, _) in self.watched.values() {
            guard.inbox.order(Input::Finish(done.clone()));
        }
    }
}
