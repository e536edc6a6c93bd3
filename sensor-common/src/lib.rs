//! The records that the eBPF programs write and the sensor reads.
//!
//! The layouts are private to one build of fanward: the object is embedded in the binary that
//! reads them.
#![no_std]

use bytemuck::{Pod, Zeroable};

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
}

/// Bits of [`Program::flags`].
pub mod flag {
    /// The executable's path did not fit, and its top is missing.
    pub const EXE_CUT: u32 = 1;
    /// This exec was the first in another mount namespace, as a container's first is.
    pub const ENTERED: u32 = 2;
}

/// Slots of the `LOSSES` map.
pub mod loss {
    /// Events that found the ring full.
    pub const RING: u32 = 0;
    /// Processes and threads that found their map full.
    pub const MAP: u32 = 1;
    /// The number of slots.
    pub const SLOTS: u32 = 2;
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
    pub exe: [u8; EXE_LIMIT + EXE_COMPONENT],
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

/// The sensor, as the eBPF programs need to know it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Sensor {
    /// Its process id.
    pub pid: u32,
    /// The descriptors of its notification queues.
    pub queues: [u32; QUEUES],
}

/// Byte offsets of kernel fields, read from the running kernel's BTF. Each is named
/// `<structure>_<field>`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Offsets {
    pub task_pid: u32,
    pub task_tgid: u32,
    pub task_real_parent: u32,
    pub task_start_boottime: u32,
    pub task_cred: u32,
    pub task_mm: u32,
    pub task_signal: u32,
    pub task_nsproxy: u32,
    pub task_files: u32,
    pub cred_uid: u32,
    pub cred_euid: u32,
    pub signal_live: u32,
    pub signal_pids: u32,
    pub nsproxy_mnt_ns: u32,
    pub mnt_ns_inum: u32,
    pub mm_exe_file: u32,
    pub mm_arg_start: u32,
    pub mm_arg_end: u32,
    pub file_inode: u32,
    pub file_mnt: u32,
    pub file_dentry: u32,
    pub file_private_data: u32,
    pub inode_ino: u32,
    pub inode_ctime_sec: u32,
    pub inode_ctime_nsec: u32,
    pub dentry_parent: u32,
    pub dentry_name: u32,
    pub mount_mnt: u32,
    pub mount_root: u32,
    pub mount_parent: u32,
    pub mount_mountpoint: u32,
    pub cgroup_kn: u32,
    pub cgroup_root: u32,
    pub cgroup_root_hierarchy_id: u32,
    pub kernfs_id: u32,
    pub files_fdt: u32,
    pub fdtable_fd: u32,
    pub fsnotify_group_q_len: u32,
    pub fsnotify_group_newest: u32,
    pub fanotify_event_list: u32,
    pub fanotify_event_pid: u32,
}
