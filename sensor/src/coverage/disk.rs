//! A workload's real files, and the kernel's marks on them.

use std::{
    collections::HashMap,
    io,
    os::fd::{AsFd as _, OwnedFd},
    path::{Path, PathBuf},
    sync::Arc,
};

use rustix::fs::FileType;
use smallvec::SmallVec;

use super::{
    content::Content,
    tree::{Found, Tree},
};
use crate::{
    guard::{Guard, Identity},
    kernel::{
        fanotify::{Scope, mask},
        file::{self, Attributes, FileId, FileSystem, Handle, Inode},
        root::{self, Entry, Root},
    },
    marks::{Marks, Shape, Target, Wants},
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
    own_overlay: Option<u64>,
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
        let (id, inotify) = match handle {
            Some(handle) if by_handle => (FileId::new(file_system.id, handle), false),
            _ => (FileId::of_inode(attributes.inode), true),
        };
        let shape =
            if attributes.kind == FileType::Directory { Shape::Directory } else { Shape::File };
        let remote = file_system.is_remote().then_some(attributes.inode.device);
        Ok(Found {
            file: fd,
            attributes,
            is_virtual: file_system.is_virtual(),
            identity: Identity::new(handle, &attributes, self.guard.workload.started),
            target: Target { id, shape, inotify, remote },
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

    fn entries(&self, directory: &OwnedFd) -> io::Result<Box<dyn Iterator<Item = Entry>>> {
        Ok(Box::new(root::entries(directory.as_fd())?))
    }

    fn link_target(&self, link: &OwnedFd) -> io::Result<PathBuf> {
        root::link_target(link.as_fd())
    }

    fn content(&self, file: &OwnedFd) -> Option<Content> {
        Content::read(file.as_fd())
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
