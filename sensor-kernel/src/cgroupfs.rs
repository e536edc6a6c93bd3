//! The cgroup tree, as a file system.

use std::{
    fs, io,
    os::{
        fd::{AsFd as _, OwnedFd},
        unix::fs::{DirEntryExt as _, MetadataExt as _},
    },
    path::{Path, PathBuf},
};

use rustix::fs::{Mode, OFlags};
use sensor_common::CGROUP_LEVELS;

use crate::{cgroup_view::View, file::by_descriptor, procfs::Proc};

/// A cgroup's id, which the kernel never uses again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CgroupId(pub u64);

#[derive(Clone, Debug)]
pub struct Cgroup {
    pub id: CgroupId,
    /// From the root of the hierarchy, with a leading slash.
    pub path: String,
}

impl Cgroup {
    pub fn is_under(&self, outer: &Self) -> bool {
        self.path.strip_prefix(&outer.path).is_some_and(|rest| rest.starts_with('/'))
    }
}

/// The inode number of the node's own cgroup namespace.
const INITIAL_NAMESPACE: u64 = 0xEFFF_FFFB;

/// In a container's cgroup namespace, /proc gives the paths of other cgroups from that container's.
/// This moves the calling thread into the node's namespace, which its runtime is in, where it may.
pub fn see_whole_tree() {
    let initial = Proc::own().with_ancestors().find_map(|process| {
        let namespace = fs::File::open(process.path("ns/cgroup")).ok()?;
        (namespace.metadata().ok()?.ino() == INITIAL_NAMESPACE).then_some(namespace)
    });
    if let Some(namespace) = initial {
        let _ = rustix::thread::move_into_link_name_space(namespace.as_fd(), None);
    }
}

#[derive(Debug)]
pub struct Hierarchy {
    /// The directory `/sys/fs/cgroup` that it is mounted at or in.
    base: OwnedFd,
    /// Its own directory in that, if it has one.
    directory: &'static str,
    /// Empty for the unified hierarchy.
    controller: &'static str,
    view: View,
    /// Containers are looked for in the cgroups whose paths begin with this.
    prefix: String,
}

impl Hierarchy {
    /// The unified hierarchy, alone or beside version 1 ones, or else that of `pids`.
    ///
    /// In a container, `/sys/fs/cgroup` may show that container's cgroup alone. The mount of one of
    /// our ancestors is then taken.
    pub fn find() -> io::Result<Self> {
        let ancestors = Proc::own().with_ancestors().skip(1).chain([Proc(1)]);
        let bases = ancestors.map(|process| process.path("root/sys/fs/cgroup"));
        let kinds = [("", ""), ("unified", ""), ("pids", "pids")];
        let open = |base: PathBuf| {
            kinds
                .iter()
                .find_map(|(directory, controller)| Self::open(&base, directory, controller))
        };
        ["/sys/fs/cgroup".into()].into_iter().chain(bases).find_map(open).ok_or_else(|| {
            io::Error::other("no mount under /sys/fs/cgroup shows the whole node's cgroups")
        })
    }

    /// Leaves the cgroups whose paths begin otherwise out of the search for containers.
    pub fn searched_under(self, prefix: &str) -> Self {
        Self { prefix: prefix.to_owned(), ..self }
    }

    /// The prefix, if it leaves any cgroup out.
    pub fn narrowed_to(&self) -> Option<String> {
        (self.prefix.len() > 1).then(|| self.prefix.clone())
    }

    pub fn is_searched(&self, cgroup: &Cgroup) -> bool {
        cgroup.path.starts_with(&self.prefix)
    }

    /// As [`walk`](Self::walk), over all the cgroups in which containers are looked for.
    pub fn search(&self, visit: &mut impl FnMut(&Cgroup) -> bool) {
        self.walk("", &mut |cgroup| {
            if self.is_searched(cgroup) {
                visit(cgroup)
            } else {
                self.prefix.starts_with(&cgroup.path)
            }
        });
    }

    /// The hierarchy of `pids`, on a node that has it beside this unified one.
    pub fn version_1_beside(&self) -> Option<Self> {
        let base = by_descriptor(self.base.as_fd());
        let found =
            if self.is_unified() { Self::open(base.as_ref(), "pids", "pids") } else { None };
        Some(found?.searched_under(&self.prefix))
    }

    /// `None` unless the mount contains the node's first process, and so its containers.
    fn open(base: &Path, directory: &'static str, controller: &'static str) -> Option<Self> {
        let base = rustix::fs::open(base, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok()?;
        let mut found =
            Self { base, directory, controller, view: View::default(), prefix: String::new() };
        let sign = if found.is_unified() { "cgroup.controllers" } else { "tasks" };
        if !found.directory("").join(sign).exists() {
            return None;
        }
        let in_proc = Proc::own().cgroup(controller)?;
        found.view = View::new(&in_proc, &found.own_path(&in_proc)?);
        found.path_of(Proc(1)).map(|_| found)
    }

    /// Our own cgroup's path under the mount. It is usually the one that /proc gives.
    fn own_path(&self, in_proc: &str) -> Option<String> {
        let contains_us = |path: &str| self.processes_in(path).contains(&Proc::own().0);
        let mut found = [in_proc, ""].into_iter().find(|path| contains_us(path)).map(str::to_owned);
        self.walk("", &mut |cgroup| {
            if found.is_none() && contains_us(&cgroup.path) {
                found = Some(cgroup.path.clone());
            }
            found.is_none()
        });
        found
    }

    fn path_of(&self, process: Proc) -> Option<String> {
        self.view.under_mount(&process.cgroup(self.controller)?)
    }

    /// Whether the mount begins at the kernel's root cgroup, from which eBPF counts levels and paths.
    pub fn begins_at_the_root(&self) -> bool {
        !self.directory("").join("cgroup.type").exists()
    }

    /// Whether it is the one whose ids eBPF sees.
    pub fn is_unified(&self) -> bool {
        self.controller.is_empty()
    }

    fn directory(&self, path: &str) -> PathBuf {
        format!("{}/{}/{path}", by_descriptor(self.base.as_fd()), self.directory).into()
    }

    fn id(&self, path: &str) -> Option<CgroupId> {
        Some(CgroupId(fs::metadata(self.directory(path)).ok()?.ino()))
    }

    pub fn exists(&self, cgroup: &Cgroup) -> bool {
        self.id(&cgroup.path) == Some(cgroup.id)
    }

    /// The cgroups that a process is in, outermost first, without the root.
    pub fn cgroups_of(&self, process: Proc) -> Vec<Cgroup> {
        let path = self.path_of(process).unwrap_or_default();
        let ends =
            path.match_indices('/').map(|(at, _)| at).chain([path.len()]).filter(|end| *end > 1);
        (ends.take(CGROUP_LEVELS))
            .map_while(|end| {
                let path = path.get(..end)?;
                Some(Cgroup { id: self.id(path)?, path: path.to_owned() })
            })
            .collect()
    }

    /// Calls `visit` on the cgroups under `path`, parents first, and descends where it says so.
    fn walk(&self, path: &str, visit: &mut impl FnMut(&Cgroup) -> bool) {
        // Each child adds a link, and counting those is far cheaper than a listing.
        let has_no_child = || fs::metadata(self.directory(path)).is_ok_and(|it| it.nlink() == 2);
        if path.matches('/').count() >= CGROUP_LEVELS || has_no_child() {
            return;
        }
        for entry in fs::read_dir(self.directory(path)).into_iter().flatten().flatten() {
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                let path = format!("{path}/{}", entry.file_name().to_string_lossy());
                let cgroup = Cgroup { id: CgroupId(entry.ino()), path };
                if visit(&cgroup) {
                    self.walk(&cgroup.path, visit);
                }
            }
        }
    }

    /// The limit on processes of the pod that a cgroup is in.
    pub fn pod_pids_limit(&self, cgroup: &Cgroup) -> Option<i64> {
        let (pod, _) = cgroup.path.rsplit_once('/').filter(|(pod, _)| pod.contains("kubepods"))?;
        ["/sys/fs/cgroup", "/sys/fs/cgroup/pids"].iter().find_map(|mount| {
            fs::read_to_string(format!("{mount}{pod}/pids.max")).ok()?.trim().parse().ok()
        })
    }

    /// A process outside our pid namespace is listed as 0.
    fn processes_in(&self, path: &str) -> Vec<u32> {
        let list = fs::read_to_string(self.directory(path).join("cgroup.procs"));
        list.unwrap_or_default().lines().filter_map(|pid| pid.parse().ok()).collect()
    }

    /// The processes in a cgroup and in those under it.
    pub fn members(&self, cgroup: &Cgroup) -> Vec<u32> {
        self.members_except(cgroup, |_| false)
    }

    /// As [`members`](Self::members), without the cgroups under it that are `left_out`.
    pub fn members_except(&self, cgroup: &Cgroup, left_out: impl Fn(&Cgroup) -> bool) -> Vec<u32> {
        let mut pids = self.processes_in(&cgroup.path);
        self.walk(&cgroup.path, &mut |below| {
            let counts = !left_out(below);
            if counts {
                pids.extend(self.processes_in(&below.path));
            }
            counts
        });
        pids
    }
}
