//! The cgroup tree, as a file system.

use std::{
    fs, io,
    os::{
        fd::AsFd as _,
        unix::fs::{DirEntryExt as _, MetadataExt as _},
    },
    path::{Path, PathBuf},
};

use sensor_common::CGROUP_LEVELS;

use super::procfs::Proc;

/// A cgroup's id, which the kernel never uses again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CgroupId(pub u64);

#[derive(Clone, Debug)]
pub struct Cgroup {
    pub id: CgroupId,
    /// From the root of the hierarchy, with a leading slash.
    pub path: String,
}

/// The inode number of the node's own cgroup namespace.
const INITIAL_NAMESPACE: u64 = 0xEFFF_FFFB;

/// In a container's cgroup namespace, /proc gives the paths of other cgroups from that container's.
/// This moves the calling thread into the node's namespace, which its runtime is in, where it may.
pub fn see_whole_tree() {
    let parent = |process: &Proc| Some(Proc(process.stat()?.parent));
    let mut line = std::iter::successors(Some(Proc(std::process::id())), parent);
    let initial = line.find_map(|process| {
        let namespace = fs::File::open(process.path("ns/cgroup")).ok()?;
        (namespace.metadata().ok()?.ino() == INITIAL_NAMESPACE).then_some(namespace)
    });
    if let Some(namespace) = initial {
        let _ = rustix::thread::move_into_link_name_space(namespace.as_fd(), None);
    }
}

#[derive(Debug)]
pub struct Hierarchy {
    mount: PathBuf,
    /// Empty for the unified hierarchy.
    controller: &'static str,
}

impl Hierarchy {
    /// The unified hierarchy, alone or beside version 1 ones, or else that of `pids`.
    pub fn find() -> io::Result<Self> {
        let base = Path::new("/sys/fs/cgroup");
        let places = [
            ("", "", "cgroup.controllers"),
            ("unified", "", "cgroup.controllers"),
            ("pids", "pids", "tasks"),
        ];
        (places.into_iter())
            .find(|(directory, _, sign)| base.join(directory).join(sign).exists())
            .map(|(directory, controller, _)| Self { mount: base.join(directory), controller })
            .ok_or_else(|| io::Error::other("no cgroup hierarchy is mounted under /sys/fs/cgroup"))
    }

    /// Whether it is the one whose ids eBPF sees.
    pub fn is_unified(&self) -> bool {
        self.controller.is_empty()
    }

    fn directory(&self, path: &str) -> PathBuf {
        self.mount.join(path.trim_start_matches('/'))
    }

    fn id(&self, path: &str) -> Option<CgroupId> {
        Some(CgroupId(fs::metadata(self.directory(path)).ok()?.ino()))
    }

    pub fn exists(&self, cgroup: &Cgroup) -> bool {
        self.id(&cgroup.path) == Some(cgroup.id)
    }

    /// The cgroups that a process is in, outermost first, without the root.
    pub fn lineage(&self, process: Proc) -> Vec<Cgroup> {
        let path = process.cgroup(self.controller).unwrap_or_default();
        let ends =
            path.match_indices('/').map(|(at, _)| at).chain([path.len()]).filter(|end| *end > 1);
        (ends.take(CGROUP_LEVELS))
            .map_while(|end| {
                Some(Cgroup { id: self.id(&path[..end])?, path: path[..end].to_owned() })
            })
            .collect()
    }

    /// Calls `visit` on the cgroups under `path`, parents first, and descends where it says so.
    pub fn walk(&self, path: &str, visit: &mut impl FnMut(&Cgroup) -> bool) {
        if path.matches('/').count() >= CGROUP_LEVELS {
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

    /// The processes in a cgroup and in those under it.
    pub fn members(&self, cgroup: &Cgroup) -> Vec<u32> {
        let mut pids = Vec::new();
        let mut collect = |cgroup: &Cgroup| {
            let list = fs::read_to_string(self.directory(&cgroup.path).join("cgroup.procs"));
            pids.extend(list.unwrap_or_default().lines().filter_map(|pid| pid.parse::<u32>().ok()));
            true
        };
        collect(cgroup);
        self.walk(&cgroup.path, &mut collect);
        pids
    }
}
