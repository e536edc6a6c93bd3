//! Names the process behind an id, now: from the eBPF maps, or else from /proc.

use std::{collections::HashSet, os::fd::AsFd as _, sync::Arc};

use bytemuck::Zeroable as _;
use prometheus::IntCounter;
use sensor_common::{Header, ProcessRecord};
use sensor_engines::Claim;
use sensor_kernel::{
    cgroupfs::{Cgroup, Hierarchy},
    ebpf::Tables,
    file,
    procfs::{Proc, Stat},
};

use super::{
    Process, Remembered,
    process::{ANCESTORS, Ancestor, program_of},
};

/// A process that forks while /proc is being read is found by the next pass.
const SEEDING_PASSES: usize = 5;

pub struct Tracker {
    /// `None` where eBPF could not load.
    pub tables: Option<Tables>,
    pub cgroups: Hierarchy,
    /// A hierarchy of version 1, on a node that has both versions.
    pub version_1: Option<Hierarchy>,
    pub remembered: Remembered,
    /// Counts the events for which /proc had to be read.
    pub proc_reads: IntCounter,
}

impl Tracker {
    /// The process of a thread that is alive.
    pub fn of_thread(&self, tid: u32) -> Option<ProcessRecord> {
        self.tables.as_ref().and_then(|tables| tables.process_of_thread(tid)).or_else(|| {
            self.proc_reads.inc();
            self.read(Proc(tid))
        })
    }

    /// As [`of_thread`](Self::of_thread), for look-ups that no event asked for.
    pub fn of_process(&self, pid: u32) -> Option<ProcessRecord> {
        self.tables.as_ref().and_then(|tables| tables.process(pid)).or_else(|| self.read(Proc(pid)))
    }

    /// Gives a container's process the arguments that were not recorded, as it began before its
    /// cgroup was known for a container's.
    pub fn complete(&self, record: &mut ProcessRecord) {
        if record.program.args_len == 0 {
            self.proc_reads.inc();
            record.program.args_len =
                Proc(record.header.pid).arguments(&mut record.program.args) as u16;
        }
    }

    /// A process with those of its ancestors that are still alive.
    pub fn with_ancestors(&self, record: &ProcessRecord) -> Process {
        let parent_of = |child: &ProcessRecord| self.of_process(child.header.parent);
        let ancestors = std::iter::successors(parent_of(record), parent_of).take(ANCESTORS);
        let ancestors =
            ancestors.map(|up| Ancestor { pid: up.header.pid, program: Arc::new(up.program) });
        Process::new(&record.header, Arc::new(record.program), ancestors.collect())
    }

    /// The processes in a cgroup, the oldest first.
    pub fn processes_in(&self, cgroup: &Cgroup) -> Vec<ProcessRecord> {
        let members = self.cgroups.members(cgroup).into_iter();
        let mut records: Vec<_> = members.filter_map(|pid| self.of_process(pid)).collect();
        records.sort_by_key(|record| record.header.born);
        records
    }

    /// Has the arguments of a container's processes recorded.
    pub fn add_container(&self, cgroup: &Cgroup) {
        if let Some(tables) = &self.tables {
            tables.add_container(cgroup.id, || self.cgroups.exists(cgroup));
        }
    }

    /// Tells the eBPF programs of the processes that are older than they are.
    pub fn seed(&self) {
        let Some(tables) = &self.tables else { return };
        let mut seen = HashSet::new();
        for _ in 0..SEEDING_PASSES {
            let mut added = false;
            for pid in sensor_kernel::procfs::all_pids() {
                if tables.process(pid).is_some() || !seen.insert(pid) {
                    continue;
                }
                // The first thread may have ended, and left no executable to read.
                let threads = Proc(pid).threads();
                let Some(mut record) = threads.iter().find_map(|tid| self.read(Proc(*tid))) else {
                    continue;
                };
                record.program.entry_pid = Proc(pid).stat().map_or(0, |stat| stat.session);
                self.remembered.restore(&mut record);
                let runs = |tid: u32| Proc(tid).stat().is_some_and(|stat| !stat.zombie);
                added |= tables.add_process(&record, || threads.iter().copied().any(runs));
                for tid in threads.iter().copied().filter(|tid| *tid != pid) {
                    tables.add_thread(tid, pid, || runs(tid));
                }
            }
            if !added {
                break;
            }
        }
    }

    fn read(&self, thread: Proc) -> Option<ProcessRecord> {
        let status = thread.status()?;
        let stat = Proc(status.pid).stat()?;
        let exe = thread.follow("exe").ok()?;
        let mut attributes = file::attributes(exe.as_fd()).ok()?;
        // A file of an image keeps its links when it is deleted or replaced in a container.
        let as_if_deleted = file::Attributes { links: 0, ..attributes };
        let mut path = file::opened_path(exe.as_fd(), &as_if_deleted).unwrap_or_default();
        if let Some(earlier) = self.remembered.earlier_state(&attributes) {
            attributes.changed = earlier.changed;
            path = earlier.path;
        }
        let mut program = program_of(&attributes, &path);
        program.run = stat.born.wrapping_add(status.pid.into());
        program.comm.iter_mut().zip(&stat.comm).for_each(|(to, from)| *to = *from);
        // A runtime keeps no home and no namespace, so that its exec counts as entering one.
        if !is_runtime(thread, &stat, attributes.mount) {
            let cgroups = self.cgroups.cgroups_of(thread);
            program.mount_ns = thread.mount_namespace()?;
            program.home.iter_mut().zip(&cgroups).for_each(|(id, cgroup)| *id = cgroup.id.0);
            if cgroups
                .iter()
                .filter_map(|cgroup| Claim::of(&cgroup.path))
                .any(|claim| claim.has_id())
            {
                program.args_len = thread.arguments(&mut program.args) as u16;
            }
        }
        let pid = status.pid;
        let uid = status.uid;
        let euid = status.euid;
        let header =
            Header { pid, uid, euid, parent: stat.parent, born: stat.born, ..Header::zeroed() };
        Some(ProcessRecord { header, program })
    }
}

/// Whether a process has joined a container and still runs the runtime's own executable.
fn is_runtime(process: Proc, stat: &Stat, exe_mount: u64) -> bool {
    stat.only_forked
        && process.mount_namespace() != Proc(stat.parent).mount_namespace()
        && !process.sees_mount(exe_mount)
}
