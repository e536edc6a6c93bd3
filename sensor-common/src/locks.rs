//! What the sensor tells the LSM programs, and what they report.
//!
//! A lock says that a file, or some names in a directory, are under certain rules. A grant says that
//! certain rules allow a program. A change is refused if it meets a rule that has granted nothing to
//! its process. Each of a container's rules is one bit.

use bytemuck::{Pod, Zeroable};

use crate::Header;

/// The most locks of one container on one file or directory.
pub const SLOTS: u32 = 32;
/// The most different conditions under which one subject is allowed.
pub const CONDITIONS: usize = 8;
/// How many bytes are compared at each end of a name.
pub const END: usize = 16;
/// The value of [`Condition::uid`] that every user meets.
pub const ANY_USER: u32 = u32::MAX;
/// The errors with which the programs answer the sensor's own `removexattr`: EDOM if the file is
/// locked, and else ENOLCK.
pub const PROBE_ERRORS: [i32; 2] = [33, 37];

/// Bits of [`Lock::operations`], and the values of [`Refusal::operation`].
#[expect(missing_docs, reason = "they are the operations of incidents")]
pub mod operation {
    pub const CREATE: u32 = 1;
    pub const DELETE: u32 = 2;
    pub const RENAME: u32 = 4;
    pub const LINK: u32 = 8;
    pub const ATTRIBUTE: u32 = 16;
    pub const WRITE: u32 = 32;
    pub const EXEC: u32 = 64;
    /// It comes with `RENAME`.
    pub const MOVE_DIRECTORY: u32 = 128;
    /// Those that change what a name leads to.
    pub const OF_NAMES: u32 = CREATE | DELETE | RENAME | LINK;
    pub const ALL: u32 = OF_NAMES | ATTRIBUTE | WRITE;
}

/// A value of the `LOCKING` map, by the container's cgroup.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
pub struct Container {
    /// What its locks and grants are kept under. If it is armed again, it gets another.
    pub owner: u64,
    /// When it started, in nanoseconds since the epoch.
    pub started: i64,
    /// Its first process was born before this time since boot.
    pub first_born_before: u64,
    /// The rules that an exec from a memfd meets.
    pub memfd: u64,
    /// The rules that the loader meets, if it is run by hand and maps a new file as code.
    pub loader: u64,
    /// The inode numbers of its loaders, by which one is known under any name. The rest are zero.
    pub loaders: [u64; 4],
    /// Its first process.
    pub first_pid: u32,
    /// 1 in Protect. With 0, what would be denied is only reported.
    pub denies: u32,
}

/// An inode in the kernel's memory, where its mark keeps it: a mix of its address and its number.
///
/// A device and a number would not do. Btrfs subvolumes share those, and so do the layers of an overlay.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
pub struct File(pub u64);

/// A key of the `LOCKS` map. The slots of a file are filled from zero.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Slot {
    /// See [`Container::owner`].
    pub owner: u64,
    /// The file or directory.
    pub file: File,
    /// Under [`SLOTS`].
    pub index: u64,
}

/// The first and the last [`END`] bytes of a name. Those that it is too short for are arbitrary.
pub type Ends = [u64; 2 * END / 8];

/// A value of the `LOCKS` map.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
pub struct Lock {
    /// It may have none, and then only hides the later locks of its group.
    pub rules: u64,
    /// `CLOCK_MONOTONIC` of a moment at which the inode's number was this file's.
    pub since: u64,
    /// What the ends of a name have to be.
    pub ends: Ends,
    /// The bits of `ends` that count.
    pub mask: Ends,
    /// The changes that it is about.
    pub operations: u32,
    /// The length of the shortest name that it matches. A lock on the inode itself has 0.
    pub shortest: u8,
    /// The same for the longest.
    pub longest: u8,
    /// 1 if it begins a group. In each group, only the first lock that matches counts.
    pub begins_group: u16,
}

impl Lock {
    /// A `len` of 0 asks about the inode itself.
    #[inline(always)]
    pub fn matches(&self, ends: &Ends, len: u8) -> bool {
        let words = ends.iter().zip(&self.ends).zip(&self.mask);
        let differences =
            words.fold(0, |all, ((found, wanted), mask)| all | (found ^ wanted) & mask);
        differences == 0 && self.shortest <= len && len <= self.longest
    }
}

/// The last 16 bytes of a program's name.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
pub struct ShortName(pub u64, pub u64);

impl ShortName {
    /// That of no name.
    pub const EMPTY: Self = Self(0, 0);

    /// With one more byte at its end.
    #[inline(always)]
    pub const fn then(self, byte: u8) -> Self {
        Self(self.0 << 8 | self.1 >> 56, self.1 << 8 | byte as u64)
    }

    /// That of a whole name.
    pub const fn of(mut name: &[u8]) -> Self {
        let mut short = Self::EMPTY;
        while let [byte, rest @ ..] = name {
            short = short.then(*byte);
            name = rest;
        }
        short
    }
}

/// A key of the `GRANTS` map. With nothing but its owner, it stands for every process.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
pub struct Subject {
    /// See [`Container::owner`].
    pub owner: u64,
    /// The processes of one exec. See [`Program::run`](crate::Program::run).
    pub run: u64,
    /// An executable's inode number.
    pub inode: u64,
    /// Its change time.
    pub changed: i64,
    /// With an executable, its applet. Without, the name of any executable.
    pub name: ShortName,
}

/// Values of [`Condition::origin`].
pub mod origin {
    /// Every process has it.
    pub const ANY: u32 = 0;
    /// The first process and its descendants.
    pub const ENTRYPOINT: u32 = 1;
    /// What has entered later.
    pub const EXEC: u32 = 2;
}

/// A value of the `GRANTS` map is [`CONDITIONS`] of these.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
pub struct Condition {
    /// The rules that allow a process which meets it.
    pub rules: u64,
    /// It holds until this time since boot.
    pub until: u64,
    /// The effective user as the node numbers it, or [`ANY_USER`].
    pub uid: u32,
    /// One of [`origin`].
    pub origin: u32,
}

/// The event of a change that its process may not make.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Refusal {
    /// The process.
    pub header: Header,
    /// The container's cgroup.
    pub container: u64,
    /// The rules that do not allow it.
    pub rules: u64,
    /// What has the lock.
    pub file: File,
    /// One of [`operation`].
    pub operation: u32,
    /// As [`Container::denies`].
    pub denied: u32,
    /// The entry, if the lock is on its directory. It ends in NUL.
    pub name: [u8; 256],
}
