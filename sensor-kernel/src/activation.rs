//! Tells, without connecting, whether a connection to a socket would start its daemon.
//!
//! Under socket activation, systemd listens in a daemon's place and starts the daemon when a client
//! comes. The daemon is running if a child of that systemd has the listening socket open too.

use std::{
    collections::{HashMap, HashSet},
    fs,
    os::unix::fs::MetadataExt as _,
    path::{Path, PathBuf},
};

use crate::procfs::{Proc, all_pids};

/// What was found out about one socket file. Finding it out reads much of /proc, so it is kept.
#[derive(Default)]
pub struct Activation {
    /// The device, inode number and change time of the file that `listener` was found for.
    file: Option<(u64, u64, i64, i64)>,
    /// `None` if no systemd listens there.
    listener: Option<Listener>,
}

struct Listener {
    systemd: Proc,
    /// What the link of a descriptor of the socket reads: `socket:[INODE]`.
    link: PathBuf,
    /// The descriptor by which systemd has it open.
    own: PathBuf,
    /// The descriptor by which the daemon last had it open.
    daemon: Option<PathBuf>,
    /// The children of systemd that do not have it open.
    others: HashSet<u32>,
}

/// Each descriptor's path in /proc, and what it links to.
fn descriptors(process: Proc) -> impl Iterator<Item = (PathBuf, PathBuf)> {
    let entries = fs::read_dir(process.path("fd")).into_iter().flatten().flatten();
    entries.filter_map(|entry| Some((entry.path(), fs::read_link(entry.path()).ok()?)))
}

/// Until its exec, a child that is to become any service has all of systemd's sockets. systemd names
/// it after that service, in brackets, and the kernel renames it only once it has closed them.
fn is_fork_of_systemd(child: Proc) -> bool {
    child.stat().is_none_or(|stat| stat.comm == b"systemd" || stat.comm.starts_with(b"("))
}

impl Activation {
    /// Whether only systemd listens at this path.
    pub fn is_dormant(&mut self, socket: &Path) -> bool {
        let Ok(now) = fs::metadata(socket) else { return false };
        let file = Some((now.dev(), now.ino(), now.ctime(), now.ctime_nsec()));
        if self.file != file || self.listener.as_ref().is_some_and(|it| !it.is_open()) {
            let is_systemd =
                |process: &Proc| process.text("comm").is_some_and(|it| it == "systemd\n");
            let mut managers = all_pids().into_iter().map(Proc).filter(is_systemd);
            self.listener = managers.find_map(|systemd| Listener::find(systemd, &now));
            self.file = file;
        }
        self.listener.as_mut().is_some_and(|listener| !listener.has_daemon())
    }
}

impl Listener {
    fn find(systemd: Proc, socket: &fs::Metadata) -> Option<Self> {
        let by_link: HashMap<_, _> =
            descriptors(systemd).map(|(path, link)| (link, path)).collect();
        let is_it = |path: &str| {
            // Joined as text, as the path is absolute. `/var/run` is a link that would leave that root.
            let path =
                path.strip_prefix("/var").filter(|rest| rest.starts_with("/run/")).unwrap_or(path);
            fs::metadata(systemd.path(&format!("root{path}")))
                .is_ok_and(|it| (it.dev(), it.ino()) == (socket.dev(), socket.ino()))
        };
        systemd.text("net/unix")?.lines().find_map(|line| {
            let mut fields = line.split_whitespace().skip(6);
            let link = PathBuf::from(format!("socket:[{}]", fields.next()?));
            let own = by_link.get(&link)?.clone();
            is_it(fields.next()?).then(|| Self {
                systemd,
                own,
                link,
                daemon: None,
                others: HashSet::new(),
            })
        })
    }

    /// systemd leaves the file behind when it stops listening, as after too many starts.
    fn is_open(&self) -> bool {
        fs::read_link(&self.own).is_ok_and(|link| link == self.link)
    }

    fn has_daemon(&mut self) -> bool {
        let is_ours = |path: &PathBuf| fs::read_link(path).is_ok_and(|link| link == self.link);
        if self.daemon.as_ref().is_some_and(is_ours) {
            return true;
        }
        let children = self.children();
        self.others.retain(|pid| children.contains(pid));
        self.daemon = None;
        for pid in children {
            if self.others.contains(&pid) || is_fork_of_systemd(Proc(pid)) {
                continue;
            }
            let descriptor = descriptors(Proc(pid)).find(|(_, link)| *link == self.link);
            if let Some((path, _)) = descriptor {
                self.daemon = Some(path);
                return true;
            }
            // A daemon that has just started may be moving the socket to another descriptor.
            if Proc(pid).stat().is_some_and(|stat| stat.age().as_secs() >= 60) {
                self.others.insert(pid);
            }
        }
        false
    }

    fn children(&self) -> HashSet<u32> {
        let systemd = self.systemd.0;
        match self.systemd.text(&format!("task/{systemd}/children")) {
            Some(list) => list.split_whitespace().filter_map(|pid| pid.parse().ok()).collect(),
            // The kernel has no CONFIG_PROC_CHILDREN.
            None => (all_pids().into_iter())
                .filter(|pid| Proc(*pid).stat().is_some_and(|stat| stat.parent == systemd))
                .collect(),
        }
    }
}
