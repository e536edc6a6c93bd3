//! The process through which a container's files are reached, and how long it lasts.

use std::{
    fs::File,
    io,
    os::fd::{AsFd as _, OwnedFd},
    path::Path,
    sync::Arc,
    time::Duration,
};

use rustix::process::{Pid, PidfdFlags};
use tokio::io::{Interest, unix::AsyncFd};

use super::Signal;
use crate::{
    kernel::{cgroupfs::Cgroup, descriptors, file, procfs::Proc, root::Root, system},
    watch::{Guard, Watch, keeper::Doorway},
    workload::{ProgramExt as _, Tracker},
};

/// Mounts change in bursts.
const MOUNTS_SETTLE: Duration = Duration::from_millis(50);

pub struct Entry {
    process: Proc,
    /// When the container started, in nanoseconds since the epoch.
    pub started: i64,
    /// It runs the container's own program already.
    pub running: bool,
    /// The run of the runtime that created it has ended, so its mounts are final.
    pub orphaned: bool,
    root: Root,
}

impl Entry {
    /// The oldest process of a cgroup, if it runs in the container, or has built the container and
    /// waits to be started.
    pub fn find(tracker: &Tracker, cgroup: &Cgroup) -> Option<Self> {
        let members = tracker.cgroups.members(cgroup).into_iter();
        let mut members: Vec<_> =
            members.filter_map(|pid| Some((Proc(pid).stat()?, pid))).collect();
        members.sort_by_key(|(stat, pid)| (stat.born, *pid));
        // The oldest alone: a younger one may be a hook, which runs before the runtime pivots.
        let (stat, pid, record) = members
            .into_iter()
            .find_map(|(stat, pid)| Some((stat, pid, tracker.of_process(pid)?)))?;
        let running = record.program.homes().any(|home| home == cgroup.id);
        let root_of =
            |pid| Some(file::attributes(Proc(pid).follow("root").ok()?.as_fd()).ok()?.inode);
        // Until it pivots, a runtime has the root of the one that started it.
        if !running && root_of(pid)? == root_of(stat.parent)? {
            return None;
        }
        let root = Root::new(&Proc(pid).path("root")).ok()?;
        Some(Self {
            process: Proc(pid),
            started: system::wall_time(stat.born),
            running,
            orphaned: stat.parent != record.header.parent,
            root,
        })
    }

    /// A runtime that has mounted the container's volumes under `rootfs`, and not pivoted yet.
    pub fn before_pivot(pid: u32, rootfs: &Path) -> Option<Self> {
        let process = Proc(pid);
        let root = Root::from(Root::new(&process.path("root")).ok()?.resolve(rootfs).ok()?);
        Some(Self {
            process,
            started: system::wall_time(process.stat()?.born),
            running: false,
            orphaned: false,
            root,
        })
    }

    pub fn doorway(self) -> Doorway {
        Doorway {
            root: self.root,
            mount_namespace: File::open(self.process.path("ns/mnt"))
                .and_then(descriptors::spare)
                .ok(),
            held: !self.running,
            shares_users: self.process.shares_users_with(Proc(std::process::id())),
        }
    }

    /// Tells the keeper when the container's mounts change, and the registry when this process ends.
    pub fn follow(&self, watch: &Arc<Watch>, guard: &Arc<Guard>) -> tokio::task::AbortHandle {
        let (watch, guard, ends) = (Arc::clone(watch), Arc::clone(guard), self.descriptors());
        let task = tokio::spawn(async move {
            while let Ok((process, mounts)) = &ends {
                tokio::select! {
                    biased;
                    _ = process.readable() => break,
                    Ok(mut changed) = mounts.ready(Interest::PRIORITY) => {
                        tokio::time::sleep(MOUNTS_SETTLE).await;
                        changed.clear_ready();
                        guard.inbox.rescan();
                    }
                }
            }
            // Without descriptors to wait on, ask again in a while.
            if ends.is_err() {
                tokio::time::sleep(20 * MOUNTS_SETTLE).await;
            }
            watch.observer.relay_after_events(Signal::Exited(guard));
        });
        task.abort_handle()
    }

    fn descriptors(&self) -> io::Result<(AsyncFd<OwnedFd>, AsyncFd<OwnedFd>)> {
        let pid = Pid::from_raw(self.process.0 as i32).ok_or(io::ErrorKind::InvalidInput)?;
        let process = system::register(
            rustix::process::pidfd_open(pid, PidfdFlags::empty())?,
            Interest::READABLE,
        )?;
        Ok((
            process,
            system::register(
                File::open(self.process.path("mountinfo"))?.into(),
                Interest::PRIORITY,
            )?,
        ))
    }
}
