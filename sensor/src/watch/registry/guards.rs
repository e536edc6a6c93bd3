//! Gives workloads their guards and keepers, and takes them away.

use std::{collections::HashMap, fs::File, io, path::Path, sync::Arc};

use super::follow::Follower;
use crate::{
    incident::{Finding, Kind},
    kernel::{
        cgroupfs::{Cgroup, CgroupId},
        descriptors,
        procfs::Proc,
        root::Root,
        system,
    },
    policy::{Plan, Rulebook},
    watch::{
        Guard, Watch,
        guard::Standing,
        keeper::{self, Doorway, Input},
    },
    workload::{Description, FirstProcess, Workload},
};

pub struct Guards {
    watch: Arc<Watch>,
    rulebook: Arc<Rulebook>,
    /// The guards that have a keeper, with what follows their first process. The host has no follower.
    kept: HashMap<CgroupId, (Arc<Guard>, Option<Follower>)>,
}

impl Guards {
    pub fn new(watch: Arc<Watch>, rulebook: Arc<Rulebook>) -> Self {
        Self { watch, rulebook, kept: HashMap::new() }
    }

    pub fn get(&self, key: CgroupId) -> Option<Arc<Guard>> {
        self.watch.guards.load().get(&key).cloned()
    }

    /// Whether a guard still stands for its workload.
    pub fn is_current(&self, guard: &Arc<Guard>) -> bool {
        self.get(guard.workload.cgroup).is_some_and(|current| Arc::ptr_eq(&current, guard))
    }

    fn plan(&self, workload: &Workload) -> Plan {
        let Rulebook { policy, learned } = &*self.rulebook;
        if workload.is_host() {
            policy.host_plan()
        } else {
            policy.plan(&workload.subject, learned)
        }
    }

    /// Lists a workload, in the place of any before it.
    fn install(&mut self, workload: Workload, cgroup: Option<Cgroup>) -> Arc<Guard> {
        let key = workload.cgroup;
        self.stop_keeper(key);
        let plan = self.plan(&workload);
        let guard = Arc::new(Guard::new(workload, cgroup, plan));
        self.edit(|guards| drop(guards.insert(key, Arc::clone(&guard))));
        guard
    }

    /// The registry's task is the one writer.
    fn edit(&self, edit: impl FnOnce(&mut HashMap<CgroupId, Arc<Guard>>)) {
        let mut guards = HashMap::clone(&self.watch.guards.load());
        edit(&mut guards);
        self.watch.guards.store(Arc::new(guards));
    }

    fn container(&self, key: CgroupId, description: Description, started: i64) -> Workload {
        Workload::container(key, description, &self.watch.options.node_name, started)
    }

    pub fn watch_host(&mut self, root: &Path) {
        let guard = self.install(Workload::host(&self.watch.options.node_name), None);
        let doorway =
            |root| Doorway { root, mount_namespace: None, shares_users: true, held: false };
        match Root::new(root).and_then(|root| keeper::start(&self.watch, &guard, doorway(root))) {
            Ok(()) => drop(self.kept.insert(Workload::HOST, (guard, None))),
            Err(error) => {
                tracing::error!(?root, %error, "cannot watch the host");
                guard.set_standing(Standing::Unguarded(format!("cannot open its root: {error}")));
            }
        }
    }

    /// Lists a container that has no keeper, so that it can be reported as unguarded.
    pub fn list(&mut self, key: CgroupId, description: Description) -> Arc<Guard> {
        self.install(self.container(key, description, 0), None)
    }

    /// Lists a container, and starts the keeper that marks its files. `held` says that it waits to be
    /// started.
    pub fn mark(
        &mut self,
        cgroup: &Cgroup,
        description: Description,
        first: &FirstProcess,
        held: bool,
    ) -> io::Result<()> {
        self.watch.tracker.add_container(cgroup);
        let workload = self.container(cgroup.id, description, system::wall_time(first.stat.born));
        let guard = self.install(workload, Some(cgroup.clone()));
        self.watch.note_service(guard.workload.subject.service_group());
        let doorway = Doorway {
            root: Root::from(descriptors::spare(first.root.try_clone()?)?),
            mount_namespace: File::open(first.thread.path("ns/mnt"))
                .and_then(descriptors::spare)
                .ok(),
            held,
            shares_users: first.thread.shares_users_with(Proc::own()),
        };
        keeper::start(&self.watch, &guard, doorway)?;
        self.follow(guard, first);
        Ok(())
    }

    /// Has this process stand for the container from now on.
    pub fn follow(&mut self, guard: Arc<Guard>, first: &FirstProcess) {
        let follower = Follower::start(&self.watch, &guard, first);
        self.kept.insert(guard.workload.cgroup, (guard, Some(follower)));
    }

    pub fn stop_keeper(&mut self, key: CgroupId) {
        if let Some((guard, _)) = self.kept.remove(&key) {
            guard.inbox.stop_keeper();
        }
    }

    pub fn remove(&mut self, key: CgroupId) {
        self.stop_keeper(key);
        if self.get(key).is_some() {
            self.edit(|guards| drop(guards.remove(&key)));
        }
    }

    pub fn report_unguarded(&self, guard: &Guard, reason: String) {
        tracing::warn!(id = guard.workload.id, reason, "a container is running unguarded");
        self.watch.reporter.report(Finding {
            reason: Some(reason),
            ..Finding::new(&guard.workload, &guard.plan(), Kind::Unguarded)
        });
    }

    /// The token is dropped once the rules are in force everywhere.
    pub fn replan(&mut self, rulebook: Arc<Rulebook>, token: &Arc<dyn Send + Sync>) {
        self.rulebook = rulebook;
        self.watch.rule_counts.keep_for(&self.rulebook.policy);
        for guard in self.watch.guards() {
            let plan = self.plan(&guard.workload);
            if self.kept.contains_key(&guard.workload.cgroup) {
                guard.inbox.order(Input::Replan(Box::new(plan), Arc::clone(token)));
            } else {
                guard.show_plan(plan);
            }
        }
    }

    /// The token is dropped once every keeper has reported what it holds.
    pub fn flush(&self, token: &Arc<dyn Send + Sync>) {
        for (guard, _) in self.kept.values() {
            guard.inbox.order(Input::Flush(Arc::clone(token)));
        }
    }
}
