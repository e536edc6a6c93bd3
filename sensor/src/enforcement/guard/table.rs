//! The guards of the running workloads.

use std::{collections::HashMap, sync::Arc};

use arc_swap::ArcSwap;
use sensor_common::Program;
use sensor_kernel::cgroupfs::CgroupId;

use super::Guard;
use crate::workload::ProgramExt as _;

/// Any thread reads it without a lock. One task writes it.
#[derive(Default)]
pub struct Guards(ArcSwap<HashMap<CgroupId, Arc<Guard>>>);

impl Guards {
    /// Those of the containers, and the host's.
    pub fn all(&self) -> Vec<Arc<Guard>> {
        self.0.load().values().cloned().collect()
    }

    pub fn get(&self, key: CgroupId) -> Option<Arc<Guard>> {
        self.0.load().get(&key).cloned()
    }

    /// Whether a guard still stands for its workload.
    pub fn is_current(&self, guard: &Arc<Guard>) -> bool {
        self.get(guard.workload.cgroup).is_some_and(|current| Arc::ptr_eq(&current, guard))
    }

    /// The guard whose rules bind a program: that of the outermost container that it is in.
    pub fn of_program(&self, program: &Program) -> Option<Arc<Guard>> {
        let guards = self.0.load();
        program.homes().find_map(|cgroup| guards.get(&cgroup)).cloned()
    }

    pub fn insert(&self, guard: &Arc<Guard>) {
        let mut guards = HashMap::clone(&self.0.load());
        guards.insert(guard.workload.cgroup, Arc::clone(guard));
        self.0.store(Arc::new(guards));
    }

    pub fn remove(&self, key: CgroupId) {
        if self.get(key).is_some() {
            let mut guards = HashMap::clone(&self.0.load());
            guards.remove(&key);
            self.0.store(Arc::new(guards));
        }
    }
}
