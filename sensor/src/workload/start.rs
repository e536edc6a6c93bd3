//! How a container began, which tells how each of its processes came into it.

use std::path::PathBuf;

use sensor_common::{ProcessRecord, Program};
use sensor_kernel::procfs::{IdMap, is_same_tick};
use sensor_policy::ProcessOrigin;

use super::FirstProcess;

#[derive(Clone, Debug, Default)]
pub struct Start {
    /// Its first process.
    pub pid: u32,
    /// Nanoseconds since boot.
    pub born: u64,
    /// The first process's working directory, when a sensor first saw it.
    pub directory: Option<PathBuf>,
    pub users: IdMap,
}

impl Start {
    /// `directory` is its working directory, if a hook or an earlier sensor has told that.
    pub fn of(first: &FirstProcess, directory: Option<PathBuf>) -> Self {
        Self {
            pid: first.process.0,
            born: first.stat.born,
            directory: directory.or_else(|| std::fs::read_link(first.thread.path("cwd")).ok()),
            users: first.thread.id_map("uid_map").unwrap_or_default(),
        }
    }

    /// The runtime's record as it executes a program in the container. It is about to enter, so it has
    /// the origin that the program will have.
    pub fn entering(record: &ProcessRecord) -> Program {
        Program { entry_pid: record.header.pid, entry_born: record.header.born, ..record.program }
    }

    /// `None` for a process that has entered before the sensor could see that, and is not in the first
    /// process's session. No process can join a session that it was not born in.
    pub fn origin_of(&self, program: &Program) -> Option<ProcessOrigin> {
        let is_seen = program.entry_born != 0;
        if self.pid != 0
            && program.entry_pid == self.pid
            && (!is_seen || is_same_tick(program.entry_born, self.born))
        {
            Some(ProcessOrigin::Entrypoint)
        } else {
            is_seen.then_some(ProcessOrigin::Exec)
        }
    }
}
