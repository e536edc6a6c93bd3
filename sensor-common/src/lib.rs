//! The records that the eBPF programs write and the sensor reads.
//!
//! The layouts are private to one build of fanward: the object is embedded in the binary that
//! reads them.
#![no_std]

pub mod locks;
mod offsets;

use bytemuck::{Pod, Zeroable};

pub use self::offsets::Offsets;

/// How many levels of a cgroup path are kept, counted from the top.
pub const CGROUP_LEVELS: usize = 12;
/// No component of an executable's path starts past this offset of [`Program::exe`].
pub const EXE_LIMIT: usize = 256;
/// Room for one component of an executable's path, with its NUL.
pub const EXE_COMPONENT: usize = 128;
/// How many bytes of a command line are kept.
pub const ARGS_LIMIT: usize = 512;
/// The number of fanotify notification queues that events are ordered against.
pub const QUEUES: usize = 3;
/// The size of the event ring.
pub const RING_BYTES: u32 = 1 << 20;

/// The value of [`Program::cwd_len`] if the path was too long, or lies in another mount namespace.
pub const UNKNOWN_CWD: u16 = u16::MAX;

/// Room for a path.
pub type PathBytes = [u8; EXE_LIMIT + EXE_COMPONENT];

/// Values of [`Header::kind`].
pub mod kind {
    /// A process was born. The event is a bare header.
    pub const FORK: u32 = 1;
    /// A process began another program. The event is a whole `ProcessRecord`.
    pub const EXEC: u32 = 2;
    /// The last thread of a process ended. The event is a bare header.
    pub const EXIT: u32 = 3;
    /// A cgroup was made. The event is a `CgroupEvent`.
    pub const CGROUP_MADE: u32 = 4;
    /// A cgroup was removed. The event is a `CgroupEvent`.
    pub const CGROUP_REMOVED: u32 = 5;
    /// A process that may not has tried to change a locked file. The event is a `Refusal`.
    pub const REFUSAL: u32 = 6;
    /// The kernel has denied an open, as it could not show the gate a file with a write lease. The
    /// event is a `LeaseEvent`, whose header is about the sensor.
    pub const LEASE_DENIED: u32 = 7;
    /// A container's process waits for a write lease to end. The event is a `LeaseEvent`.
    pub const LEASE_AWAITED: u32 = 8;
}

/// Values of the `CONTAINERS` map.
pub mod container {
    /// The arguments of its processes are recorded.
    pub const KNOWN: u8 = 1;
    /// Each of its execs also wakes the sensor.
    pub const URGENT: u8 = 2;
}

/// Bits of what the program `read_intent` returns.
pub mod intent {
    /// It has found an open of the file that only reads.
    pub const READS: u32 = 1;
    /// It has found one that may write.
    pub const WRITES: u32 = 2;
    /// This was the last part of the thread's stack.
    pub const DONE: u32 = 4;
}

/// What the programs `read_user` and `read_call` return if they cannot tell.
pub const UNKNOWN: u32 = u32::MAX;

/// Bits of what the program `read_call` returns.
pub mod call {
    /// The flags of an open that may change its file: `O_ACCMODE` and `O_TRUNC`.
    pub const WRITING: u32 = 0o1003;
    /// The number of the system call.
    pub const NUMBER: u32 = 0xffff;
    /// Its second argument has one of the flags in [`WRITING`].
    pub const SECOND_WRITES: u32 = 1 << 16;
    /// So has its third.
    pub const THIRD_WRITES: u32 = 1 << 17;
    /// So has its second, if a 32-bit program has made it.
    pub const SECOND_OF_32_BITS_WRITES: u32 = 1 << 18;
}

/// Bits of [`Program::flags`].
pub mod flag {
    /// The executable's path did not fit, and its top is missing.
    pub const EXE_CUT: u32 = 1;
    /// This exec was the first in another mount namespace, as a container's first is.
    pub const ENTERED: u32 = 2;
    /// The arguments are those of the exec. The process can overwrite the ones that /proc shows.
    pub const ARGS_AT_EXEC: u32 = 4;
}

/// Slots of the `LOSSES` map.
pub mod loss {
    /// Events that found the ring full.
    pub const RING: u32 = 0;
    /// Processes and threads that found their map full.
    pub const MAP: u32 = 1;
    /// Denials that were left out, to keep room in the ring for processes.
    pub const DENIAL: u32 = 2;
    /// The number of slots.
    pub const SLOTS: u32 = 3;
}

/// The start of every event.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Header {
    /// One of [`kind`].
    pub kind: u32,
    /// The process id, in the initial pid namespace.
    pub pid: u32,
    /// The parent's process id at the fork.
    pub parent: u32,
    /// The real user id.
    pub uid: u32,
    /// The effective user id.
    pub euid: u32,
    /// The process that called fork: with `CLONE_PARENT` it is not the parent.
    pub forker: u32,
    /// `CLOCK_MONOTONIC` of the event, in nanoseconds.
    pub time: u64,
    /// `CLOCK_BOOTTIME` of the fork, in nanoseconds. It tells two users of one pid apart.
    pub born: u64,
    /// How many unread events each notification queue held at this moment.
    pub backlog: [u32; QUEUES],
    /// A bit for each queue whose newest unread event is this process's own.
    pub newest_is_own: u32,
}

/// What a process runs: fixed by an exec, inherited by a fork.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Program {
    /// The ids of the cgroups, outermost first and padded with zeros, in which this process or
    /// an ancestor last executed a program in a new mount namespace.
    ///
    /// A runtime joins a container's cgroup and namespaces before it sets the container up, and
    /// executes nothing there until the container's own program. So the runtime's home is still
    /// the host's, and a process that later changes cgroup stays its container's.
    pub home: [u64; CGROUP_LEVELS],
    /// The executable's inode number.
    pub inode: u64,
    /// The executable's change time: seconds.
    pub changed_sec: i64,
    /// Tells this exec from all others. The processes that are forked from it share it.
    pub run: u64,
    /// When the process was born that entered the container: this one, or an ancestor. Zero if the
    /// sensor has not seen that, and `entry_pid` is then only the id of its session.
    pub entry_born: u64,
    /// The process that entered the container.
    pub entry_pid: u32,
    /// The id of the mount whose top was its root directory at the exec. Zero if it had another
    /// root, or shared its directories with a process that could move them.
    pub root_mount: u32,
    /// The bytes in use in `cwd`, or [`UNKNOWN_CWD`].
    pub cwd_len: u16,
    /// The length of the path of the script whose `#!` line began it, with its NUL. Else zero.
    pub script_len: u16,
    /// Always zero.
    pub padding: u32,
    /// The executable's change time: nanoseconds.
    pub changed_nsec: u32,
    /// The inode number of the mount namespace at the exec.
    pub mount_ns: u32,
    /// Bits of [`flag`].
    pub flags: u32,
    /// The bytes in use in `exe`.
    pub exe_len: u16,
    /// The bytes in use in `args`. Zero outside containers: host arguments are never copied.
    pub args_len: u16,
    /// The kernel's name for the task, padded with NULs.
    pub comm: [u8; 16],
    /// The components of the executable's path, last first, each ended by a NUL.
    pub exe: PathBytes,
    /// Its working directory at the exec, in the same form. It is kept only in containers.
    pub cwd: PathBytes,
    /// The arguments, each ended by a NUL.
    pub args: [u8; ARGS_LIMIT],
}

/// A value of the `PROCESSES` map, and the event of an exec.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct ProcessRecord {
    /// The fork or exec that last changed the record.
    pub header: Header,
    /// What the process runs.
    pub program: Program,
}

/// The event of a cgroup that was made or removed.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct CgroupEvent {
    /// Only `kind` is set.
    pub header: Header,
    /// The cgroup's id, which is also its directory's inode number.
    pub id: u64,
    /// Its path in the unified hierarchy, ended by a NUL.
    pub path: [u8; 1024],
}

/// The event of an open that has met a write lease.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct LeaseEvent {
    /// The process that has met the lease.
    pub header: Header,
    /// The file's inode number.
    pub inode: u64,
    /// Its file system's `s_dev`.
    pub device: u64,
    /// The process that holds the lease.
    pub holder: u32,
    /// The bytes in use in `path`.
    pub path_len: u16,
    /// Always zero.
    pub padding: u16,
    /// The path that the holder has opened, in the form of [`Program::exe`].
    pub path: PathBytes,
}

/// The sensor, as the eBPF programs need to know it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Sensor {
    /// Its process id.
    pub pid: u32,
    /// The descriptors of its notification queues.
    pub queues: [u32; QUEUES],
}
