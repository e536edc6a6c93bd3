//! Finds the workload whose rules bind the thread behind an open.

use std::{os::fd::BorrowedFd, sync::Arc};

use sensor_common::ProcessRecord;
use sensor_kernel::procfs::Proc;

use super::{
    Guard,
    probe::{Arrival, Probes, Receiver},
    table::Guards,
};
use crate::workload::Tracker;

#[expect(clippy::large_enum_variant, reason = "the gate does not allocate")]
pub enum Opener {
    Sensor,
    /// No container's rules bind it.
    Unbound,
    Bound(ProcessRecord, Arc<Guard>),
}

pub struct Openers {
    pub tracker: Tracker,
    pub guards: Guards,
    pub probes: Probes,
    pub own_pid: u32,
}

impl Openers {
    pub fn new(tracker: Tracker) -> Self {
        let own_pid = std::process::id();
        Self { tracker, guards: Guards::default(), probes: Probes::default(), own_pid }
    }

    /// The gate judges every open by this.
    pub fn of_thread(&self, tid: u32) -> Opener {
        match self.tracker.of_thread(tid) {
            Some(record) if record.header.pid == self.own_pid => Opener::Sensor,
            Some(record) => match self.guards.of_program(&record.program) {
                Some(guard) => Opener::Bound(record, guard),
                None => Opener::Unbound,
            },
            None => Opener::Unbound,
        }
    }

    /// Takes the event of one of the sensor's own opens, which a probe may be waiting for.
    pub fn note_own_open(&self, receiver: Receiver, opened: BorrowedFd<'_>) {
        self.probes.arrived(receiver, opened, |thread: Proc| {
            let Opener::Bound(_, guard) = self.of_thread(thread.0) else {
                return Arrival::Unattributed;
            };
            let rules = guard.rules.load();
            let names = guard.look_up(&rules.plan, opened).map(|it| it.names).unwrap_or_default();
            if rules.executables.is_none() {
                return Arrival::Under(guard.workload.cgroup, Vec::new());
            }
            let deciding = names.iter().flat_map(|name| rules.plan.rulings_of(name));
            Arrival::Under(guard.workload.cgroup, deciding.map(|it| it.rule().number).collect())
        });
    }
}
