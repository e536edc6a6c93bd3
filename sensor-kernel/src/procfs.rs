//! What /proc says about a process.

use std::{
    fs,
    io::{self, Read as _},
    os::{fd::OwnedFd, unix::fs::MetadataExt as _},
    path::PathBuf,
    time::Duration,
};

use rustix::fs::{Mode, OFlags};

use crate::{intent::Intent, system};

/// The inode number that the initial pid namespace has on every kernel.
const INITIAL_PID_NAMESPACE: u64 = 0xEFFF_FFFC;
const PF_FORKNOEXEC: u64 = 0x40;
/// No more of a process's descriptors are looked at.
const MAX_DESCRIPTORS: usize = 4096;

/// Whether our process ids are the node's, as those of eBPF and of the engines are.
pub fn in_initial_pid_namespace() -> bool {
    fs::metadata("/proc/self/ns/pid").is_ok_and(|ns| ns.ino() == INITIAL_PID_NAMESPACE)
}

fn numbers_in(directory: &str) -> Vec<u32> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

pub fn all_pids() -> Vec<u32> {
    numbers_in("/proc")
}

pub struct Stat {
    pub comm: Vec<u8>,
    pub parent: u32,
    /// The process that began its session.
    pub session: u32,
    /// It has ended, though threads of it may live on.
    pub zombie: bool,
    /// It has forked and not executed anything since.
    pub only_forked: bool,
    /// Nanoseconds since boot, rounded down to a clock tick.
    pub born: u64,
}

impl Stat {
    pub fn parse(line: &[u8]) -> Option<Self> {
        // The name is the process's to choose, brackets and spaces included.
        let open = line.iter().position(|byte| *byte == b'(')?;
        let close = line.iter().rposition(|byte| *byte == b')')?;
        let fields: Vec<_> =
            str::from_utf8(line.get(close + 1..)?).ok()?.split_whitespace().collect();
        let number = |at: usize| fields.get(at)?.parse::<u64>().ok();
        Some(Self {
            comm: line.get(open + 1..close)?.to_vec(),
            zombie: matches!(*fields.first()?, "Z" | "X"),
            parent: number(1)? as u32,
            session: number(3)? as u32,
            only_forked: number(6)? & PF_FORKNOEXEC != 0,
            born: number(19)? * tick(),
        })
    }

    pub fn age(&self) -> Duration {
        let nanoseconds = system::wall_now() - system::wall_time(self.born);
        Duration::from_nanos(nanoseconds.max(0) as u64)
    }

    /// Whether this is the process that was born at that time, which may be more exact than ours.
    pub fn was_born_at(&self, born: u64) -> bool {
        is_same_tick(self.born, born)
    }
}

/// Whether two times since boot look the same in /proc.
pub fn is_same_tick(one: u64, other: u64) -> bool {
    one / tick() == other / tick()
}

/// The step of the times in /proc, in nanoseconds.
pub fn tick() -> u64 {
    1_000_000_000 / rustix::param::clock_ticks_per_second()
}

pub struct Status {
    /// The process that the thread belongs to.
    pub pid: u32,
    pub uid: u32,
    pub euid: u32,
}

fn field_of<'a>(status: &'a str, name: &str, at: usize) -> Option<&'a str> {
    status
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?
        .split_whitespace()
        .nth(at)
}

/// How a user namespace numbers our users or groups.
#[derive(Clone, Debug, Default)]
pub struct IdMap(Vec<u32>);

impl IdMap {
    pub fn outside(&self, theirs: u32) -> Option<u32> {
        self.0.as_chunks().0.iter().find_map(|[inside, outside, count]| {
            Some(outside + theirs.checked_sub(*inside).filter(|offset| offset < count)?)
        })
    }

    pub fn inside(&self, ours: u32) -> Option<u32> {
        self.0.as_chunks().0.iter().find_map(|[inside, outside, count]| {
            Some(inside + ours.checked_sub(*outside).filter(|offset| offset < count)?)
        })
    }
}

/// The directory of a process or thread.
#[derive(Clone, Copy, Debug)]
pub struct Proc(pub u32);

impl Proc {
    pub fn own() -> Self {
        Self(std::process::id())
    }

    /// This process, its parent, and so on up.
    pub fn with_ancestors(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), |process| Some(Self(process.stat()?.parent)))
    }

    pub fn path(self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.0).into()
    }

    pub(super) fn text(self, name: &str) -> Option<String> {
        Some(String::from_utf8_lossy(&fs::read(self.path(name)).ok()?).into_owned())
    }

    pub fn stat(self) -> Option<Stat> {
        Stat::parse(&fs::read(self.path("stat")).ok()?)
    }

    /// Whether the pid is still that of the living process that was born then.
    pub fn lives_since(self, born: u64) -> bool {
        self.stat().is_some_and(|stat| !stat.zombie && stat.was_born_at(born))
    }

    /// Whether this thread runs, or waits only for a CPU.
    pub fn can_run(self) -> bool {
        self.field("State", 0).is_some_and(|state| state == "R")
    }

    pub fn status(self) -> Option<Status> {
        let text = self.text("status")?;
        let field = |name, at| field_of(&text, name, at)?.parse().ok();
        Some(Status { pid: field("Tgid", 0)?, uid: field("Uid", 0)?, euid: field("Uid", 1)? })
    }

    /// The paths of the files that it has open for writing. This asks no file system.
    pub fn written_files(self) -> impl Iterator<Item = PathBuf> {
        let links = fs::read_dir(self.path("fd")).into_iter().flatten().flatten();
        // The link of a descriptor is writable if the descriptor is.
        let is_writable =
            |link: &fs::DirEntry| link.metadata().is_ok_and(|it| it.mode() & 0o200 != 0);
        links
            .take(MAX_DESCRIPTORS)
            .filter(is_writable)
            .filter_map(|it| fs::read_link(it.path()).ok())
    }

    pub fn threads(self) -> Vec<u32> {
        numbers_in(&format!("/proc/{}/task", self.0))
    }

    /// Its path in the hierarchy that has this controller; `""` is the unified one.
    pub fn cgroup(self, controller: &str) -> Option<String> {
        self.text("cgroup")?.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
            controllers.split(',').any(|name| name == controller).then(|| path.to_owned())
        })
    }

    pub fn mount_namespace(self) -> Option<u32> {
        Some(fs::metadata(self.path("ns/mnt")).ok()?.ino() as u32)
    }

    pub fn sees_mount(self, mount: u64) -> bool {
        let id = format!("{mount} ");
        self.text("mountinfo").is_some_and(|text| text.lines().any(|line| line.starts_with(&id)))
    }

    /// Whether its user ids mean what another's do.
    pub fn shares_users_with(self, other: Self) -> bool {
        let namespace =
            |process: Self| fs::metadata(process.path("ns/user")).map(|ns| ns.ino()).ok();
        namespace(self) == namespace(other)
    }

    /// One value of a line of `status`.
    pub fn field(self, name: &str, at: usize) -> Option<String> {
        field_of(&self.text("status")?, name, at).map(str::to_owned)
    }

    /// Its `uid_map` or `gid_map`.
    pub fn id_map(self, name: &str) -> Option<IdMap> {
        let text = self.text(name)?;
        Some(IdMap(text.split_whitespace().filter_map(|number| number.parse().ok()).collect()))
    }

    /// One of our ids as it numbers it, by its `uid_map` or `gid_map`.
    pub fn own_id(self, map: &str, id: u32) -> Option<u32> {
        self.id_map(map)?.inside(id)
    }

    /// An `O_PATH` descriptor of what a link such as `exe` or `root` leads to.
    pub fn follow(self, link: &str) -> io::Result<OwnedFd> {
        Ok(rustix::fs::open(self.path(link), OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?)
    }

    /// Fills `into` with the start of its arguments, and gives their length.
    pub fn arguments(self, into: &mut [u8]) -> usize {
        fs::File::open(self.path("cmdline")).and_then(|mut file| file.read(into)).unwrap_or(0)
    }

    /// What this thread, which waits for our answer to an open, shows of that open. `None` until it
    /// has gone to sleep: the kernel does not show the call of a thread that can run.
    pub fn intent(self) -> Option<Intent> {
        let call = self.text("syscall").unwrap_or_default();
        (!call.starts_with("running")).then(|| Intent::of_line(&call))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_forge_the_fields_after_it() {
        let stat =
            Stat::parse(b"7 (a) Z 1 (b) S 42 1 1 0 -1 4194368 0 0 0 0 0 0 0 0 20 0 1 0 500 0")
                .unwrap();
        assert_eq!(stat.comm, b"a) Z 1 (b");
        assert_eq!(
            (stat.parent, stat.zombie, stat.only_forked, stat.born),
            (42, false, true, 500 * tick())
        );
    }

    #[test]
    fn a_user_is_numbered_by_the_range_that_has_it() {
        let map = IdMap(vec![0, 100_000, 1000, 1000, 5000, 1]);
        for (inside, outside) in [(0, 100_000), (999, 100_999), (1000, 5000)] {
            assert_eq!((map.outside(inside), map.inside(outside)), (Some(outside), Some(inside)));
        }
        assert_eq!([map.outside(1001), map.inside(999), map.inside(101_000)], [None; 3]);
    }
}
