//! What an open descriptor is: its identity, its attributes and its path.

use std::{
    ffi::{OsStr, OsString},
    hash::{BuildHasher as _, Hash, RandomState},
    io,
    os::{
        fd::{AsRawFd as _, BorrowedFd, OwnedFd},
        unix::ffi::{OsStrExt as _, OsStringExt as _},
    },
    path::{Path, PathBuf},
    sync::LazyLock,
};

use rustix::fs::{AtFlags, FileType, Mode, OFlags, StatxFlags, StatxTimestamp};

use crate::descriptors::spare;

/// A file's number on its device. A later file may reuse it; a [`Handle`] tells the two apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Inode {
    pub device: u64,
    pub number: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Attributes {
    pub inode: Inode,
    pub kind: FileType,
    /// The permission bits.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub size: u64,
    /// These three are nanoseconds since the epoch.
    pub modified: i64,
    pub changed: i64,
    pub born: Option<i64>,
    pub mount: u64,
}

/// The attributes of a descriptor, from the kernel's cache: no remote file system is asked.
pub fn attributes(fd: BorrowedFd<'_>) -> io::Result<Attributes> {
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME | StatxFlags::MNT_ID;
    let stat = rustix::fs::statx(fd, c"", flags, wanted)?;
    let time = |at: StatxTimestamp| nanoseconds(at.tv_sec, at.tv_nsec);
    Ok(Attributes {
        inode: Inode {
            device: rustix::fs::makedev(stat.stx_dev_major, stat.stx_dev_minor),
            number: stat.stx_ino,
        },
        kind: FileType::from_raw_mode(stat.stx_mode.into()),
        mode: stat.stx_mode & 0o7777,
        uid: stat.stx_uid,
        gid: stat.stx_gid,
        links: stat.stx_nlink,
        size: stat.stx_size,
        modified: time(stat.stx_mtime),
        changed: time(stat.stx_ctime),
        born: (stat.stx_mask & StatxFlags::BTIME.bits() != 0).then(|| time(stat.stx_btime)),
        mount: stat.stx_mnt_id,
    })
}

pub fn nanoseconds(seconds: i64, nanoseconds: u32) -> i64 {
    seconds.saturating_mul(1_000_000_000).saturating_add(nanoseconds.into())
}

/// Keyed anew in each run, so that no container can arrange a collision.
fn digest(value: impl Hash) -> u64 {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    KEY.hash_one(value)
}

/// A digest of the kernel's handle for a file, which is unique on its file system for all time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle(u64);

impl Handle {
    pub fn new(kind: i32, bytes: &[u8]) -> Self {
        Self(digest((kind, bytes)))
    }

    /// `None` where the file system has no handles, as overlayfs before Linux 6.6.
    pub fn of(fd: BorrowedFd<'_>) -> Option<Self> {
        #[repr(C)]
        struct Buffer {
            len: u32,
            kind: i32,
            bytes: [u8; 128],
        }
        let encode = |flags: libc::c_int| {
            let mut buffer = Buffer { len: 128, kind: 0, bytes: [0; 128] };
            let mut mount = 0;
            let handle = (&raw mut buffer).cast();
            // SAFETY: `handle` is a `file_handle` with the room that it states, `mount` is an int,
            // and the path is a C string.
            let status = unsafe {
                libc::name_to_handle_at(fd.as_raw_fd(), c"".as_ptr(), handle, &mut mount, flags)
            };
            if status != 0 {
                return None;
            }
            let bytes = buffer.bytes.get(..buffer.len as usize)?;
            Some(Self::new(buffer.kind, bytes))
        };
        // Kernels before 6.5 refuse AT_HANDLE_FID.
        encode(libc::AT_EMPTY_PATH | libc::AT_HANDLE_FID).or_else(|| encode(libc::AT_EMPTY_PATH))
    }
}

/// Names a file among all file systems, as change events do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileId(u64);

impl FileId {
    pub fn new(file_system: u64, handle: Handle) -> Self {
        Self(digest((file_system, handle)))
    }

    /// For a file that has no handle, or whose changes are heard through inotify.
    pub fn of_inode(inode: Inode) -> Self {
        Self(digest(("inode", inode)))
    }

    /// For a mark on a whole mount, or on the file system under it.
    pub fn of_mount(mount: u64) -> Self {
        Self(digest(("mount", mount)))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct FileSystem {
    /// The `fsid` of change events.
    pub id: u64,
    magic: u32,
}

impl FileSystem {
    pub fn of(fd: BorrowedFd<'_>) -> io::Result<Self> {
        Ok(Self {
            id: rustix::fs::fstatvfs(fd)?.f_fsid,
            magic: rustix::fs::fstatfs(fd)?.f_type as u32,
        })
    }

    pub fn is_overlay(self) -> bool {
        self.magic == libc::OVERLAYFS_SUPER_MAGIC as u32
    }

    /// Whether opening or closing a file may wait for a server: FUSE and virtiofs, NFS, SMB, Ceph, 9p,
    /// AFS, Coda, Lustre, GFS2, OCFS2, OrangeFS, GPFS and BeeGFS.
    pub fn is_remote(self) -> bool {
        const REMOTE: [u32; 16] = [
            0x6573_5546,
            0x6969,
            0x517b,
            0xff53_4d42,
            0xfe53_4d42,
            0x00c3_6400,
            0x0102_1997,
            0x5346_414f,
            0x6b41_4653,
            0x7375_7245,
            0x0bd0_0bd0,
            0x0116_1970,
            0x7461_636f,
            0x2003_0528,
            0x4750_4653,
            0x1983_0326,
        ];
        REMOTE.contains(&self.magic)
    }

    /// Whether it is a view of the kernel, with no files to guard.
    pub fn is_virtual(self) -> bool {
        const MQUEUE: u32 = 0x1980_0202;
        let known = [
            libc::PROC_SUPER_MAGIC,
            libc::SYSFS_MAGIC,
            libc::CGROUP_SUPER_MAGIC,
            libc::CGROUP2_SUPER_MAGIC,
            libc::DEVPTS_SUPER_MAGIC,
            libc::NSFS_MAGIC,
        ];
        self.magic == MQUEUE || known.iter().any(|magic| self.magic == *magic as u32)
    }
}

const DELETED: &[u8] = b" (deleted)";

/// A path that leads to exactly this descriptor's file, for calls that refuse `O_PATH` ones.
pub fn by_descriptor(fd: BorrowedFd<'_>) -> String {
    format!("/proc/self/fd/{}", fd.as_raw_fd())
}

/// The path that the file was opened by, as the opener's mount namespace has it.
///
/// The kernel appends ` (deleted)` to a name that is gone. A name can also really end so, and therefore
/// the words stay while the file has links. See [`without_deleted`].
pub fn opened_path(fd: BorrowedFd<'_>, known: &Attributes) -> Option<PathBuf> {
    let read = || Some(rustix::fs::readlink(by_descriptor(fd), Vec::new()).ok()?.into_bytes());
    let mut path = read()?;
    // The file may have been deleted since its attributes were read.
    let is_unlinked = || known.links == 0 || attributes(fd).is_ok_and(|now| now.links == 0);
    if path.ends_with(DELETED) && is_unlinked() {
        path = read()?;
        if path.ends_with(DELETED) {
            path.truncate(path.len() - DELETED.len());
        }
    }
    Some(OsString::from_vec(path).into())
}

/// What an opened path was, if its name has been deleted and the file lives on under another.
pub fn without_deleted(opened: &Path) -> Option<&Path> {
    Some(Path::new(OsStr::from_bytes(opened.as_os_str().as_bytes().strip_suffix(DELETED)?)))
}

/// A descriptor that only names the same file. Closing it asks no file system.
pub fn name_only(fd: BorrowedFd<'_>) -> io::Result<OwnedFd> {
    spare(rustix::fs::open(by_descriptor(fd), OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?)
}

/// Opens a regular file for reading, and nothing else: opening a FIFO or a device has effects.
pub fn read_regular(fd: BorrowedFd<'_>) -> io::Result<std::fs::File> {
    if attributes(fd)?.kind != FileType::RegularFile {
        return Err(io::Error::other("not a regular file"));
    }
    let open = |extra| -> rustix::io::Result<OwnedFd> {
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC | extra;
        rustix::fs::open(by_descriptor(fd), flags, Mode::empty())
    };
    spare(open(OFlags::NOATIME).or_else(|_| open(OFlags::empty()))?.into())
}
