//! The process behind an open, an exec or a change.

use sensor_common::Program;
use sensor_kernel::procfs::Proc;

use crate::{enforcement::provenance::Reading, workload::Process};

/// Finds a process's effective user, as the node numbers it. That costs, so it is done only on demand.
pub trait UserLookUp {
    fn effective_user(&self) -> Option<u32>;
}

impl UserLookUp for Process {
    fn effective_user(&self) -> Option<u32> {
        Some(self.users().1)
    }
}

impl<F: Fn() -> Option<u32>> UserLookUp for F {
    fn effective_user(&self) -> Option<u32> {
        self()
    }
}

#[derive(Clone, Copy)]
pub struct Requester<'a> {
    pub program: &'a Program,
    /// A process or thread that runs the program, or did.
    pub process: Proc,
    pub user: &'a dyn UserLookUp,
    /// The time, in nanoseconds since boot.
    pub now: &'a dyn Fn() -> u64,
    /// Whether its executable and its scripts may be compared with the image's.
    pub reading: Reading,
}

impl<'a> Requester<'a> {
    pub fn of(process: &'a Process, now: &'a dyn Fn() -> u64, reading: Reading) -> Self {
        Self { program: &process.program, process: Proc(process.pid), user: process, now, reading }
    }
}
