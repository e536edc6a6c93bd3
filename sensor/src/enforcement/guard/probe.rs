//! The opens that the sensor makes itself, to prove that a rule is in force.
//!
//! When such an open's event arrives, it is looked up as if the container's first process had made it.
//! It is then allowed, and neither reported nor counted under a rule.

use std::{
    collections::HashMap,
    os::fd::BorrowedFd,
    sync::{Arc, OnceLock},
};

use arc_swap::ArcSwap;
use sensor_kernel::{
    cgroupfs::CgroupId,
    file::{self, Inode},
    procfs::Proc,
};
use sensor_policy::RuleNumber;

/// Where an event arrived.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Receiver {
    Gate,
    Observer,
}

/// What the look-up of an event has found.
pub enum Arrival {
    /// The first process belongs to no workload.
    Unattributed,
    /// The workload, and the rules that the open would be judged by.
    Under(CgroupId, Vec<RuleNumber>),
}

/// The files of one container that are being opened.
pub struct Probe {
    /// A thread of the container's first process.
    pub opener: Proc,
    /// Where the events have to arrive in the container's mode.
    pub receiver: Receiver,
    pub files: HashMap<Inode, OnceLock<Arrival>>,
}

impl Probe {
    /// `None` until the event of this file's open has arrived.
    pub fn arrival(&self, file: Inode) -> Option<&Arrival> {
        self.files.get(&file)?.get()
    }
}

/// The gate reads it, so it takes no lock.
#[derive(Default)]
pub struct Probes(ArcSwap<Vec<Arc<Probe>>>);

impl Probes {
    /// Awaits a probe's events for as long as `work` takes.
    pub fn during<T>(&self, probe: &Arc<Probe>, work: impl FnOnce() -> T) -> T {
        self.0.rcu(|probes| probes.iter().chain([probe]).cloned().collect::<Vec<_>>());
        let outcome = work();
        self.0.rcu(|probes| {
            probes.iter().filter(|other| !Arc::ptr_eq(other, probe)).cloned().collect::<Vec<_>>()
        });
        outcome
    }

    /// Takes the event of one of the sensor's own opens. `look_up` judges it as another thread's.
    pub fn arrived(
        &self,
        receiver: Receiver,
        opened: BorrowedFd<'_>,
        look_up: impl Fn(Proc) -> Arrival,
    ) {
        for probe in self.0.load().iter().filter(|probe| probe.receiver == receiver) {
            let inode = file::attributes(opened).map(|attributes| attributes.inode);
            if let Some(slot) = inode.ok().and_then(|inode| probe.files.get(&inode)) {
                let _ = slot.set(look_up(probe.opener));
            }
        }
    }
}
