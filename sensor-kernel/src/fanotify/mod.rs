//! fanotify groups: making them, marking files, and reading their events.

pub mod ending;
mod order;
mod rank;
pub mod record;
mod reply;

use std::{
    io::{self, IoSlice},
    ops::RangeInclusive,
    os::fd::{AsFd, AsRawFd as _, BorrowedFd, FromRawFd as _, OwnedFd},
    time::Duration,
};

use fanotify::{
    low_level as sys,
    low_level::{fanotify_init, fanotify_mark},
};
use rustix::io::Errno;
use smallvec::SmallVec;

use self::record::Records;
pub use self::{
    order::ranked_groups,
    rank::Rank,
    record::{Named, Subjects},
    reply::{Answer, Audit},
};
use crate::{descriptors, file::by_descriptor, system::monotonic_now};

/// The bits of event masks.
pub mod mask {
    pub use fanotify::low_level::{
        FAN_ATTRIB as ATTRIB, FAN_CLOSE_WRITE as CLOSE_WRITE, FAN_CREATE as CREATE,
        FAN_DELETE as DELETE, FAN_DELETE_SELF as DELETE_SELF, FAN_EVENT_ON_CHILD as ON_CHILD,
        FAN_MODIFY as MODIFY, FAN_MOVE_SELF as MOVE_SELF, FAN_ONDIR as ON_DIRECTORY,
        FAN_OPEN as OPEN, FAN_OPEN_EXEC_PERM as OPEN_EXEC_PERM, FAN_OPEN_PERM as OPEN_PERM,
        FAN_Q_OVERFLOW as OVERFLOW,
    };
    pub use libc::FAN_RENAME as RENAME;
}

/// The size of an event that carries a descriptor and nothing more.
pub const PLAIN_EVENT: usize = record::METADATA;

/// The most events, and so descriptors, that one read of the gate takes.
pub const LARGEST_BATCH: usize = 32;

/// The metadata, an information header, a file system's id and a handle of eight bytes.
const SMALLEST_WITH_HANDLE: usize = record::METADATA + 28;

/// What a mark is put on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Inode,
    Mount,
    FileSystem,
}

impl Scope {
    fn flag(self) -> u32 {
        match self {
            Self::Inode => sys::FAN_MARK_INODE,
            Self::Mount => sys::FAN_MARK_MOUNT,
            Self::FileSystem => sys::FAN_MARK_FILESYSTEM,
        }
    }
}

pub struct Event<'a> {
    pub mask: u64,
    /// A thread's id in a permission group, a process's in the others.
    pub pid: u32,
    /// The file, unless the group reports by handle.
    pub file: Option<OwnedFd>,
    info: &'a [u8],
}

impl<'a> Event<'a> {
    pub fn subjects(&self) -> Subjects<'a> {
        Subjects::parse(self.info)
    }
}

/// Closing a group removes its marks and allows every open that waits for it.
pub struct Group {
    fd: OwnedFd,
    audit: Audit,
    by_handle: bool,
    rank: Rank,
}

impl Group {
    fn new(flags: u32) -> io::Result<Self> {
        // A full queue would allow the open, or lose the change.
        let unlimited = sys::FAN_UNLIMITED_QUEUE | sys::FAN_UNLIMITED_MARKS;
        // Without O_NONBLOCK, the kernel's own open of a FIFO or a leased file would block our read.
        let files = libc::O_RDONLY | libc::O_LARGEFILE | libc::O_CLOEXEC | libc::O_NONBLOCK;
        let fd =
            fanotify_init(flags | unlimited | sys::FAN_CLOEXEC | sys::FAN_NONBLOCK, files as u32)?;
        // SAFETY: the call has just made this descriptor, and nothing else knows of it.
        let fd = unsafe { OwnedFd::from_raw_fd(fd) };
        Ok(Self {
            fd,
            audit: Audit::None,
            by_handle: flags & libc::FAN_REPORT_FID != 0,
            rank: Rank::default(),
        })
    }

    /// A group whose events wait for an [`Answer`], with as much of the audit trail as we may have.
    fn deciding(class: u32) -> io::Result<Self> {
        let flags = class | sys::FAN_REPORT_TID;
        match Self::new(flags | sys::FAN_ENABLE_AUDIT) {
            Ok(group) => Ok(Self { audit: Audit::probe(group.as_fd()), ..group }),
            Err(_) => Self::new(flags),
        }
    }

    /// A group that tells of opens and closes, with a descriptor of the file.
    pub fn notifying() -> io::Result<Self> {
        Self::new(sys::FAN_CLASS_NOTIF)
    }

    /// A group that tells of changes, naming directories and files by handle. Linux 5.17 has it.
    pub fn by_handle() -> io::Result<Self> {
        Self::new(sys::FAN_CLASS_NOTIF | libc::FAN_REPORT_DFID_NAME_TARGET)
    }

    /// Another process's group.
    pub fn received(fd: OwnedFd, rank: Rank) -> Self {
        Self { audit: Audit::probe(fd.as_fd()), fd: rank.place(fd), by_handle: false, rank }
    }

    fn at(self, rank: Rank) -> Self {
        Self { fd: rank.place(self.fd), rank, ..self }
    }

    pub fn rank(&self) -> Rank {
        self.rank
    }

    /// Makes [`read`](Self::read) wait for an event, which saves a call to `poll`.
    pub fn make_reads_wait(&self) -> io::Result<()> {
        Ok(rustix::io::ioctl_fionbio(&self.fd, false)?)
    }

    pub fn audit(&self) -> Audit {
        self.audit
    }

    fn change_mark(&self, flags: u32, mask: u64, file: BorrowedFd<'_>) -> io::Result<()> {
        fanotify_mark(self.fd.as_raw_fd(), flags, mask, sys::AT_FDCWD, &by_descriptor(file))
    }

    pub fn mark(&self, scope: Scope, mask: u64, file: BorrowedFd<'_>) -> io::Result<()> {
        self.change_mark(sys::FAN_MARK_ADD | scope.flag(), mask, file)
    }

    pub fn unmark(&self, scope: Scope, mask: u64, file: BorrowedFd<'_>) {
        // It fails only if there is no such mark.
        let _ = self.change_mark(sys::FAN_MARK_REMOVE | scope.flag(), mask, file);
    }

    /// Whether the kernel has a mark of this group on the file. It takes off an event that no mark
    /// has, which changes nothing and fails if there is no mark.
    pub fn has_mark(&self, scope: Scope, file: BorrowedFd<'_>) -> bool {
        self.change_mark(sys::FAN_MARK_REMOVE | scope.flag(), sys::FAN_ACCESS, file).is_ok()
    }

    /// Silences the group about a directory's files, for as long as the kernel caches the
    /// directory. Linux 6.0 has it.
    pub fn ignore_files_of(&self, mask: u64, directory: BorrowedFd<'_>) -> io::Result<()> {
        let flags = sys::FAN_MARK_ADD | libc::FAN_MARK_IGNORE_SURV | libc::FAN_MARK_EVICTABLE;
        self.change_mark(flags, mask | mask::ON_CHILD, directory)
    }

    /// Silences the group about one file, until that is modified or leaves the kernel's cache.
    pub fn ignore_file(&self, mask: u64, file: BorrowedFd<'_>) -> io::Result<()> {
        self.change_mark(
            sys::FAN_MARK_ADD | sys::FAN_MARK_IGNORED_MASK | libc::FAN_MARK_EVICTABLE,
            mask,
            file,
        )
    }

    /// A mark that goes when its file leaves the kernel's cache.
    pub fn mark_while_cached(&self, mask: u64, file: BorrowedFd<'_>) -> io::Result<()> {
        self.change_mark(sys::FAN_MARK_ADD | libc::FAN_MARK_EVICTABLE, mask, file)
    }

    /// Undoes [`ignore_file`](Self::ignore_file), if it was done.
    pub fn unignore_file(&self, mask: u64, file: BorrowedFd<'_>) {
        let _ = self.change_mark(sys::FAN_MARK_REMOVE | sys::FAN_MARK_IGNORED_MASK, mask, file);
    }

    /// Takes off every mark on a file or directory, and leaves those on mounts.
    pub fn flush_inode_marks(&self) {
        self.flush(Scope::Inode);
    }

    pub fn unmark_all(&self) {
        for scope in [Scope::Inode, Scope::Mount, Scope::FileSystem] {
            self.flush(scope);
        }
    }

    fn flush(&self, scope: Scope) {
        let flags = sys::FAN_MARK_FLUSH | scope.flag();
        let _ = fanotify_mark(self.fd.as_raw_fd(), flags, 0, sys::AT_FDCWD, "/");
    }

    pub fn has_events(&self) -> bool {
        super::system::readable([self.as_fd()], Some(Duration::ZERO)).is_ok_and(|[any]| any)
    }

    /// Reads the waiting events that fit in `buffer`, which so bounds the descriptors in use.
    ///
    /// An error means that the kernel could not open one event's file. That event is gone, and
    /// was denied if it asked for permission. A leased file does the same with no error, and looks
    /// like an empty queue.
    pub fn read<'a>(&self, buffer: &'a mut [u8]) -> io::Result<Events<'a>> {
        match rustix::io::retry_on_intr(|| rustix::io::read(&self.fd, &mut *buffer)) {
            Ok(len) => Ok(Events(Records::in_first(len, buffer))),
            Err(Errno::AGAIN) => Ok(Events(Records::new(&[]))),
            Err(error) => Err(error.into()),
        }
    }

    /// Fills `buffer` with events, one for each read, and tells `took` when each read ran and how
    /// many events it took. Each was in the queue before its read began.
    pub fn read_singly<'a>(
        &self,
        buffer: &'a mut [u8],
        mut took: impl FnMut(RangeInclusive<u64>, usize),
    ) -> Batch<'a> {
        // An event that does not fit stays in the queue, and the read fails with EINVAL. The first
        // size fits none, and no step lets in a second.
        let step = if self.by_handle { SMALLEST_WITH_HANDLE } else { PLAIN_EVENT };
        let mut len = 0;
        let mut size = 1;
        let end = loop {
            let Some(room) = buffer.get_mut(len..len + size) else { break BatchEnd::Full };
            let started = monotonic_now();
            match rustix::io::read(&self.fd, &mut *room) {
                Ok(read) => {
                    took(started..=monotonic_now(), Records::in_first(read, room).count());
                    (len, size) = (len + read, 1);
                    if Records::in_first(read, room)
                        .any(|record| descriptors::is_reserved(record.fd))
                    {
                        break BatchEnd::Full;
                    }
                }
                Err(Errno::INVAL) => size += step,
                Err(Errno::INTR) => {}
                // With an event in the queue, it means that the event's file is leased.
                Err(Errno::AGAIN) if size == 1 => break BatchEnd::Emptied,
                Err(_) => {
                    took(started..=monotonic_now(), 1);
                    break BatchEnd::Lost;
                }
            }
        };
        Batch { events: Events(Records::in_first(len, buffer)), end }
    }

    /// Lets the opener of an event's file go on. Gives the audit trail that the kernel took.
    pub fn answer(&self, file: BorrowedFd<'_>, answer: Answer) -> Option<Audit> {
        answer.send(file.as_raw_fd(), self.audit, |bytes| {
            rustix::io::retry_on_intr(|| rustix::io::write(&self.fd, bytes)).is_ok()
        })
    }

    /// Allows the opens of several events with one call. The kernel takes one reply from each part.
    pub fn allow_all<'a>(&self, files: impl Iterator<Item = BorrowedFd<'a>> + Clone) {
        let replies: SmallVec<[_; LARGEST_BATCH]> =
            files.clone().map(|file| reply::plain(file.as_raw_fd(), true)).collect();
        let parts: SmallVec<[_; LARGEST_BATCH]> =
            replies.iter().map(|reply| IoSlice::new(reply)).collect();
        // It stops at the first reply that it refuses.
        let taken = rustix::io::writev(&self.fd, &parts).unwrap_or(0) / reply::SHORT;
        files.skip(taken).for_each(|file| _ = self.answer(file, Answer::ALLOW));
    }
}

impl AsFd for Group {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

pub struct Batch<'a> {
    pub events: Events<'a>,
    pub end: BatchEnd,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BatchEnd {
    Emptied,
    Full,
    /// The kernel could not open the next event's file, and dropped it.
    Lost,
}

/// The events of one read. It owns the descriptors of those not yet taken.
pub struct Events<'a>(Records<'a>);

impl Events<'_> {
    pub fn len(&self) -> usize {
        self.0.clone().count()
    }

    pub fn is_empty(&self) -> bool {
        self.0.clone().next().is_none()
    }
}

impl<'a> Iterator for Events<'a> {
    type Item = Event<'a>;

    fn next(&mut self) -> Option<Event<'a>> {
        let record = self.0.next()?;
        // SAFETY: the kernel made this descriptor for this record, which is taken only once.
        let file = (record.fd >= 0).then(|| unsafe { OwnedFd::from_raw_fd(record.fd) });
        Some(Event { mask: record.mask, pid: record.pid, file, info: record.info })
    }
}

impl Drop for Events<'_> {
    fn drop(&mut self) {
        self.for_each(drop);
    }
}
