//! What the kernel shows of a container: whether it is built, whether it runs, and whether its opens
//! can be seen at all.

use std::{
    collections::HashSet,
    io::ErrorKind,
    os::fd::{AsFd as _, OwnedFd},
};

use rustix::fs::{Mode, OFlags};
use sensor_engines::{Claim, is_monitor};
use sensor_kernel::{
    cgroupfs::{Cgroup, Hierarchy},
    file::{self, Inode},
    procfs::{Proc, Stat},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    /// The cgroup has no process.
    Empty,
    /// Its first process has no root of its own. A runtime is building the container, or the process
    /// is a virtual machine's, or this is no container.
    NoOwnRoot,
    /// The runtime has built it, and waits to be told to start it.
    Waiting,
    /// It runs its own program.
    Started,
    OutOfReach(Obstacle),
}

/// Why the sensor cannot guard a container.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// A program of the node runs in the container's place, and opens files for it.
    OwnKernel,
    /// It has no cgroup in the hierarchy that processes are attributed by.
    NoCgroup,
    OtherPidNamespace,
    RootRefused,
}

impl Obstacle {
    pub fn reason(self) -> &'static str {
        match self {
            Self::OwnKernel => {
                "it runs on a kernel of its own, such as gVisor, so the node's kernel never sees its \
                 opens; run it under runc or crun to guard it"
            }
            Self::NoCgroup => {
                "its runtime gave it no cgroup of version 2, so its opens cannot be told from the host's"
            }
            Self::OtherPidNamespace => {
                "its processes are outside the sensor's pid namespace; run the sensor with --pid=host \
                 or hostPID"
            }
            Self::RootRefused => {
                "the kernel refuses the sensor its root; lift the sensor's AppArmor or SELinux confinement"
            }
        }
    }
}

/// The process that stands for a container, and through which its files are reached.
pub struct FirstProcess {
    pub process: Proc,
    /// One of its threads that is alive. The first may have ended.
    pub thread: Proc,
    pub stat: Stat,
    /// An `O_PATH` descriptor of the container's root.
    pub root: OwnedFd,
}

/// The processes of a cgroup that no engine has claimed. A pod's cgroup can look like a container's,
/// and what runs in the containers and monitors under it is not its own.
pub fn unclaimed_members(cgroups: &Hierarchy, cgroup: &Cgroup) -> Vec<u32> {
    cgroups.members_except(cgroup, |below| {
        Claim::of(&below.path).is_some() || below.path.rsplit('/').next().is_some_and(is_monitor)
    })
}

/// Those that were started from outside come first, and among them the oldest. A younger one may be a
/// hook, which runs before the runtime has changed the root.
fn by_seniority(members: &[u32]) -> Vec<(Proc, Stat)> {
    let inside: HashSet<_> = members.iter().collect();
    let mut known: Vec<_> =
        members.iter().filter_map(|pid| Some((Proc(*pid), Proc(*pid).stat()?))).collect();
    known.sort_by_key(|(process, stat)| (inside.contains(&stat.parent), stat.born, process.0));
    known
}

fn place_of(directory: &OwnedFd) -> Option<(Inode, u64)> {
    file::attributes(directory.as_fd()).ok().map(|it| (it.inode, it.mount))
}

/// The root of the mount namespace that a directory is in.
fn top_above(mut directory: OwnedFd) -> Option<OwnedFd> {
    const DEEPEST: usize = 2048;
    for _ in 0..DEEPEST {
        let flags = OFlags::PATH | OFlags::CLOEXEC;
        let above = rustix::fs::openat(&directory, c"..", flags, Mode::empty()).ok()?;
        if place_of(&above) == place_of(&directory) {
            return Some(directory);
        }
        directory = above;
    }
    None
}

impl FirstProcess {
    /// What runs among a cgroup's members. The process comes with `Waiting` and `Started`.
    pub fn among(members: &[u32]) -> (Presence, Option<Self>) {
        match Self::find(members) {
            Ok(first) if first.runs_a_program_of_the_node() => {
                (Presence::OutOfReach(Obstacle::OwnKernel), None)
            }
            Ok(first) if first.stat.only_forked => (Presence::Waiting, Some(first)),
            Ok(first) => (Presence::Started, Some(first)),
            Err(presence) => (presence, None),
        }
    }

    fn find(members: &[u32]) -> Result<Self, Presence> {
        // One that is ending has no root any more.
        let mut found =
            by_seniority(members).into_iter().map(|(process, stat)| Self::of(process, stat));
        let nobody = if members.contains(&0) {
            Presence::OutOfReach(Obstacle::OtherPidNamespace)
        } else {
            Presence::Empty
        };
        found.find(|it| !matches!(it, Err(Presence::Empty))).unwrap_or(Err(nobody))
    }

    fn of(process: Proc, stat: Stat) -> Result<Self, Presence> {
        let other_threads = std::iter::once_with(|| process.threads()).flatten().map(Proc);
        let (thread, root) = ([process].into_iter().chain(other_threads))
            .map(|thread| (thread, thread.follow("root")))
            .find(|(_, root)| {
                !root.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound)
            })
            .ok_or(Presence::Empty)?;
        let root = root.map_err(|error| match error.kind() {
            // /proc also refuses for a process that has just ended.
            _ if thread.stat().is_none_or(|stat| stat.zombie) => Presence::Empty,
            ErrorKind::PermissionDenied => Presence::OutOfReach(Obstacle::RootRefused),
            _ => Presence::NoOwnRoot,
        })?;
        let outside = Proc(stat.parent).follow("root").or_else(|_| Proc::own().follow("root"));
        let inode_of = |directory: &OwnedFd| place_of(directory).map(|(inode, _)| inode);
        let outside = outside.ok().as_ref().and_then(inode_of).ok_or(Presence::NoOwnRoot)?;
        if inode_of(&root) == Some(outside) {
            return Err(Presence::NoOwnRoot);
        }
        // A program that has called chroot has not moved the container's root.
        let top = root.try_clone().ok().and_then(top_above);
        let root = top.filter(|top| inode_of(top) != Some(outside)).unwrap_or(root);
        Ok(Self { process, thread, stat, root })
    }

    /// Whether it has executed a file that lies on its parent's mounts, and on none of its own.
    fn runs_a_program_of_the_node(&self) -> bool {
        if self.stat.only_forked {
            return false;
        }
        let mount = self.thread.follow("exe").ok().as_ref().and_then(place_of).map(|it| it.1);
        mount.is_some_and(|mount| {
            !self.thread.sees_mount(mount) && Proc(self.stat.parent).sees_mount(mount)
        })
    }
}
