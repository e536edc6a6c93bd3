//! A workload's real files, and the kernel's marks on them.

use std::{
    collections::HashMap,
    io,
    num::NonZeroU32,
    os::fd::{AsFd as _, OwnedFd},
    path::{Path, PathBuf},
    sync::Arc,
};

use rustix::fs::FileType;
use sensor_kernel::{
    fanotify::{Scope, mask},
    file::{self, Attributes, FileId, FileSystem, Handle, Inode},
    mounts::Mount,
    permissions::{Extended, Permissions},
    procfs::Proc,
    root::{self, Entry, Root},
};
use sensor_text::paths::{is_within, rebase};
use smallvec::SmallVec;

use super::{
    content::Content,
    copies::Room,
    tree::{Found, Tree},
};
use crate::{
    enforcement::{
        guard::Guard,
        marks::{Marks, Shape, Target, Wants},
        names::Identity,
        provenance::Image,
    },
    workload::Tracker,
};

pub struct Disk {
    pub root: Root,
    pub marks: Arc<Marks>,
    guard: Arc<Guard>,
    /// Some file has an ignore mark, which must come off if a rule comes to cover it.
    pub has_ignored_files: bool,
    /// A gate mark on its whole overlay has been asked for at least once.
    pub gates_own_overlay: bool,
    /// The mount of the root, if that is an overlay of the workload's own.
    pub own_overlay: Option<u64>,
    /// That overlay's devices. If its layers lie on several file systems, the files of each have a
    /// device of their own, and its directories yet another.
    own_devices: SmallVec<[u64; 2]>,
    /// By mount and device: the file system, and whether it reports changes by handle.
    file_systems: HashMap<(u64, u64), (FileSystem, bool)>,
}

impl Disk {
    pub fn new(root: Root, marks: Arc<Marks>, guard: Arc<Guard>) -> io::Result<Self> {
        let top = file::attributes(root.fd())?;
        let is_own = FileSystem::of(root.fd())?.is_overlay()
            && top.inode.device != file::attributes(Root::new("/".as_ref())?.fd())?.inode.device
            && !guard.workload.is_host();
        Ok(Self {
            root,
            marks,
            guard,
            has_ignored_files: false,
            gates_own_overlay: false,
            own_overlay: is_own.then_some(top.mount),
            own_devices: is_own.then_some(top.inode.device).into_iter().collect(),
            file_systems: HashMap::new(),
        })
    }

    /// The workload's mounts. /proc shows a process only those under its own root, which may lie above
    /// ours before the container starts. `None` if every process has moved to a root below ours.
    pub fn mounts(&self, tracker: &Tracker) -> Option<Vec<Mount>> {
        let top = file::attributes(self.root.fd()).ok()?.mount;
        let seen_by = |thread: Proc| {
            let mut mounts = Mount::all_of(thread);
            let root = mounts.iter().find(|mount| mount.id == top)?.path.clone();
            mounts.retain(|mount| is_within(&mount.path, &root));
            mounts
                .iter_mut()
                .for_each(|mount| mount.path = rebase(&mount.path, &root, "/".as_ref()));
            Some(mounts)
        };
        let members = tracker.cgroups.members(self.guard.cgroup.as_ref()?);
        let threads = || members.iter().flat_map(|pid| Proc(*pid).threads()).map(Proc);
        let has_ended = || threads().all(|thread| thread.mount_namespace().is_none());
        threads().find_map(seen_by).or_else(|| has_ended().then(Vec::new))
    }

    /// The lower layers of its own overlay. The runtime sees those, and its first process is the runtime's child.
    pub fn image(&self, tracker: &Tracker) -> Option<Image> {
        let own = self.own_overlay?;
        let overlay = self.mounts(tracker)?.into_iter().find(|mount| mount.id == own)?;
        let runtime = Proc(Proc(self.guard.workload.start.pid).stat()?.parent);
        Some(Image {
            node: Root::new(&runtime.path("root")).ok()?,
            layers: overlay.lower_layers,
            container: self.root.try_clone().ok()?,
        })
    }

    pub fn identify(&mut self, fd: OwnedFd) -> io::Result<Found<OwnedFd>> {
        let attributes = file::attributes(fd.as_fd())?;
        if self.own_overlay == Some(attributes.mount) && !self.is_on_own_overlay(attributes.inode) {
            self.own_devices.push(attributes.inode.device);
        }
        let markable = attributes.kind != FileType::Symlink;
        let handle = if markable { Handle::of(fd.as_fd()) } else { None };
        let key = (attributes.mount, attributes.inode.device);
        let (file_system, by_handle) = match self.file_systems.get(&key) {
            Some(known) => *known,
            None if !markable => (FileSystem::of(fd.as_fd())?, false),
            None => {
                let file_system = FileSystem::of(fd.as_fd())?;
                let by_handle = handle.is_some()
                    && !file_system.is_virtual()
                    && self.marks.takes_handles(fd.as_fd());
                *self.file_systems.entry(key).or_insert((file_system, by_handle))
            }
        };
        let id = match handle {
            Some(handle) if by_handle => Some(FileId::new(file_system.id, handle)),
            _ => None,
        };
        let shape =
            if attributes.kind == FileType::Directory { Shape::Directory } else { Shape::File };
        // The kernel's device numbers have 32 bits.
        let device = NonZeroU32::new(attributes.inode.device as u32).unwrap_or(NonZeroU32::MAX);
        let remote = file_system.is_remote().then_some(device);
        Ok(Found {
            file: fd,
            attributes,
            is_virtual: file_system.is_virtual(),
            identity: Identity::new(handle, &attributes, &self.guard.provenance),
            target: Target::new(id, attributes.inode, shape, remote),
        })
    }
}

impl Tree for Disk {
    type File = OwnedFd;

    fn find(&mut self, path: &Path) -> io::Result<Found<OwnedFd>> {
        self.identify(self.root.open(path)?)
    }

    fn peek(&self, path: &Path) -> Option<(OwnedFd, Attributes)> {
        let fd = self.root.open(path).ok()?;
        let attributes = file::attributes(fd.as_fd()).ok()?;
        Some((fd, attributes))
    }

    fn leads_to_directory(&self, path: &Path) -> bool {
        let found = self.root.resolve(path).and_then(|fd| file::attributes(fd.as_fd()));
        found.is_ok_and(|found| found.kind == FileType::Directory)
    }

    fn lacks(&self, name: &Path, kind: u32) -> bool {
        let found = if kind == libc::S_IFLNK {
            self.root.resolve_entry(name)
        } else {
            self.root.resolve(name)
        };
        match found.and_then(|fd| file::attributes(fd.as_fd())) {
            Ok(found) => found.kind.as_raw_mode() != kind,
            Err(error) => {
                matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
            }
        }
    }

    fn entries(&self, directory: &OwnedFd) -> io::Result<Box<dyn Iterator<Item = Entry>>> {
        Ok(Box::new(root::entries(directory.as_fd())?))
    }

    fn link_target(&self, link: &OwnedFd) -> io::Result<PathBuf> {
        root::link_target(link.as_fd())
    }

    fn content(&self, file: &OwnedFd, room: Option<&Room>) -> Option<Content> {
        Content::read(file.as_fd(), room)
    }

    fn permissions(&self, file: &OwnedFd, attributes: &Attributes) -> Permissions {
        let is_link = attributes.kind == FileType::Symlink;
        Permissions::of(
            attributes,
            if is_link { Extended::default() } else { Extended::of(file.as_fd()) },
        )
    }

    fn is_on_own_overlay(&self, inode: Inode) -> bool {
        self.own_devices.contains(&inode.device)
    }

    fn mark(&mut self, target: Target, wants: Wants, file: &OwnedFd) -> io::Result<()> {
        match target.shape {
            Shape::File if self.has_ignored_files => self.marks.unignore_file(file.as_fd()),
            Shape::Mount(Scope::FileSystem) => {
                self.gates_own_overlay |= wants.contains(Wants::GATE)
            }
            _ => {}
        }
        self.marks.claim(&self.guard, target, wants, file.as_fd())
    }

    fn unmark(&self, target: Target, kept: Wants, ways: &[&OwnedFd]) {
        let ways: SmallVec<[_; 2]> = ways.iter().map(|fd| fd.as_fd()).collect();
        self.marks.lower_claim(&self.guard, target, kept, &ways);
    }

    fn ignore_closes_in(&self, directory: &OwnedFd) {
        // Without ignore marks, as before Linux 6.0, the mount-wide mark only costs more.
        let _ = self.marks.closes.ignore_files_of(mask::CLOSE_WRITE, directory.as_fd());
    }

    fn unignore_file(&self, path: &Path) {
        if self.has_ignored_files
            && let Ok(file) = self.root.open(path)
        {
            self.marks.unignore_file(file.as_fd());
        }
    }

    fn unignore_directories(&self) {
        self.marks.mount_gate.flush_inode_marks();
    }
}
