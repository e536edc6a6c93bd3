//! The directories, files and mounts that one workload has marked, and how marks come and go.

use std::{
    collections::{HashMap, HashSet},
    io,
    os::fd::{AsFd as _, BorrowedFd, OwnedFd},
    path::Path,
    sync::Arc,
    time::Instant,
};

use rustix::fs::FileType;
use smallvec::SmallVec;

use super::{
    content::Content,
    nets::Net,
    node::{Binding, Found, Node},
    quiet::Tour,
};
use crate::{
    kernel::{
        file::{self, FileId, FileSystem, Handle, Inode},
        root::Root,
    },
    paths::PathMap,
    policy::{Mode, Plan, Reach},
    watch::{
        Guard, Watch,
        aliases::Aliases,
        guard::{Guarded, Identity},
        marks::{Shape, Spot, Wants},
    },
};

/// The most files, and the most directories, that are marked in one workload.
pub const MAX_FILES: usize = 50_000;

/// How many more there may be for blocking rules, which a large monitored tree must not crowd out.
const RESERVE: usize = 10_000;

pub struct Coverage {
    pub watch: Arc<Watch>,
    pub guard: Arc<Guard>,
    pub root: Root,
    pub plan: Arc<Plan>,
    pub aliases: Aliases,
    /// Boxed, as up to half of a table's places are empty.
    pub nodes: HashMap<FileId, Box<Node>>,
    pub paths: PathMap<FileId>,
    pub nets: HashMap<FileId, Net>,
    /// Files that were moved out of sight, and lack the marks of this mode.
    pub strays: HashSet<FileId>,
    pub tour: Tour,
    /// Some files were left unmarked, so that the workload could start.
    pub starting: bool,
    /// When the marks of the mode before Protect come off.
    pub overlap: Option<Instant>,
    /// Why some files are not covered.
    pub gap: Option<String>,
    /// The mount of the root, if that is an overlay of the workload's own.
    own_overlay: Option<u64>,
    /// That overlay's devices. If its layers lie on several file systems, the files of each have a
    /// device of their own, and its directories yet another.
    own_devices: SmallVec<[u64; 2]>,
    directories: usize,
    /// By mount and device: the file system, and whether it reports changes by handle.
    file_systems: HashMap<(u64, u64), (FileSystem, bool)>,
}

impl Coverage {
    pub fn new(watch: Arc<Watch>, guard: Arc<Guard>, root: Root) -> io::Result<Self> {
        let top = file::attributes(root.fd())?;
        let is_own = FileSystem::of(root.fd())?.is_overlay()
            && top.inode.device != file::attributes(Root::new("/".as_ref())?.fd())?.inode.device
            && !guard.workload.is_host();
        Ok(Self {
            own_overlay: is_own.then_some(top.mount),
            own_devices: is_own.then_some(top.inode.device).into_iter().collect(),
            plan: guard.plan(),
            watch,
            guard,
            root,
            aliases: Aliases::default(),
            nodes: HashMap::new(),
            paths: PathMap::default(),
            nets: HashMap::new(),
            strays: HashSet::new(),
            tour: Tour::default(),
            starting: false,
            overlap: None,
            gap: None,
            directories: 0,
            file_systems: HashMap::new(),
        })
    }

    pub fn is_own_overlay(&self, inode: Inode) -> bool {
        self.own_devices.contains(&inode.device)
    }

    pub fn note_gap(&mut self, path: &Path, why: impl std::fmt::Display) {
        self.gap
            .get_or_insert_with(|| format!("{}: {why}", crate::text::path(path).escape_debug()));
    }

    /// Notes that files are left unmarked for the limit.
    pub fn note_full(&mut self, path: &Path) {
        self.note_gap(
            path,
            format_args!("the rules cover more than {MAX_FILES} files or directories"),
        );
    }

    pub fn identify(&mut self, fd: OwnedFd) -> io::Result<Found> {
        let attributes = file::attributes(fd.as_fd())?;
        if self.own_overlay == Some(attributes.mount) && !self.is_own_overlay(attributes.inode) {
            self.own_devices.push(attributes.inode.device);
        }
        let markable = attributes.kind != FileType::Symlink;
        let handle = markable.then(|| Handle::of(fd.as_fd())).flatten();
        let key = (attributes.mount, attributes.inode.device);
        let (file_system, by_handle) = match self.file_systems.get(&key) {
            Some(known) => *known,
            None if !markable => (FileSystem::of(fd.as_fd())?, false),
            None => {
                let file_system = FileSystem::of(fd.as_fd())?;
                let by_handle = handle.is_some()
                    && !file_system.is_virtual()
                    && self.watch.marks.takes_handles(fd.as_fd());
                *self.file_systems.entry(key).or_insert((file_system, by_handle))
            }
        };
        let by_handle =
            handle.filter(|_| by_handle).map(|handle| FileId::new(file_system.id, handle));
        let spot = Spot {
            id: by_handle.unwrap_or_else(|| FileId::of_inode(attributes.inode)),
            shape: if attributes.kind == FileType::Directory {
                Shape::Directory
            } else {
                Shape::File
            },
            inotify: by_handle.is_none(),
            remote: file_system.is_remote().then_some(attributes.inode.device),
        };
        let identity = Identity::new(handle, &attributes, self.guard.workload.started);
        Ok(Found { fd, attributes, file_system, identity, spot })
    }

    /// Opens a node by each of its paths that still leads to it.
    fn ways_to(&self, node: &Node) -> impl Iterator<Item = OwnedFd> {
        let is_it =
            |fd: &OwnedFd| file::attributes(fd.as_fd()).is_ok_and(|now| now.inode == node.inode);
        node.paths.iter().filter_map(|path| self.root.open(path).ok()).filter(is_it)
    }

    pub fn open(&self, id: FileId) -> Option<OwnedFd> {
        self.ways_to(self.nodes.get(&id)?).next()
    }

    /// Whether a file with these names is under a blocking rule.
    pub fn blocks<N: AsRef<Path>>(&self, names: impl IntoIterator<Item = N>) -> bool {
        self.plan.ruling(names).is_some_and(|(ruling, _)| ruling.rule().behavior.blocks())
    }

    /// How opens are heard in this mode.
    pub fn lane(&self) -> Wants {
        if self.plan.mode == Mode::Protect { Wants::GATE } else { Wants::OPENS }
    }

    /// A directory that hears of its files' writes slows their reads far more than their own marks
    /// do. So under the predefined rules alone it does so only while some may be unmarked.
    fn wants_of_directory(&self, reach: Reach, stirred: bool) -> Wants {
        let when = |holds, wants| if holds { wants } else { Wants::empty() };
        when(reach.relevant, Wants::ENTRIES)
            | when(
                reach.custom_here || (reach.files_here && (stirred || self.starting)),
                Wants::WRITES,
            )
            | when(reach.opens_here, self.lane())
    }

    fn wants_of(&self, node: &Node) -> Wants {
        if node.is_directory() {
            return node
                .paths
                .iter()
                .map(|path| {
                    self.wants_of_directory(self.aliases.reach(&self.plan, path), node.stirred)
                })
                .collect();
        }
        (node.bindings.iter().filter_map(|binding| self.plan.ruling([&binding.name])))
            .map(|(ruling, _)| {
                Wants::WRITES
                    | if self.plan.cares_for_opens(ruling) { self.lane() } else { Wants::empty() }
            })
            .collect()
    }

    /// Enters a file or directory, or adds a path and names to it, and marks it. It never takes
    /// anything away. True if the path is new to it.
    pub fn track(
        &mut self,
        found: &Found,
        path: Option<&Arc<Path>>,
        bindings: Vec<Binding>,
    ) -> bool {
        let Found { spot, attributes, identity, .. } = *found;
        let shown = path.map_or(Path::new("a new file"), |path| path);
        // Without handles, a new file can take over the id of one whose end was not heard.
        if self
            .nodes
            .get(&spot.id)
            .is_some_and(|node| node.spot.shape != spot.shape || !node.identity.fits(identity))
        {
            self.forget(spot.id);
        }
        if !self.nodes.contains_key(&spot.id) {
            let directory = spot.shape == Shape::Directory;
            let marked =
                if directory { self.directories } else { self.nodes.len() - self.directories };
            let blocking = || match path {
                Some(path) if directory => self.leads_to_blocking(path),
                _ => self.blocks(bindings.iter().map(|binding| &binding.name)),
            };
            if marked >= MAX_FILES && (marked >= MAX_FILES + RESERVE || !blocking()) {
                self.note_full(shown);
                return false;
            }
            self.directories += usize::from(directory);
        }
        let new_path = path.filter(|path| self.paths.get(path) != Some(&spot.id));
        let ousted_another = new_path.map(|path| self.paths.contains_key(path));
        if let Some(path) = new_path {
            self.vacate(path);
            self.paths.insert(Arc::clone(path), spot.id);
        }
        let node = self.nodes.entry(spot.id).or_insert_with(|| {
            Box::new(Node {
                spot,
                wants: Wants::empty(),
                inode: attributes.inode,
                identity,
                paths: SmallVec::new(),
                bindings: SmallVec::new(),
                content: Content::unread(&attributes),
                stirred: attributes.changed >= self.guard.workload.started,
                ousted_another: false,
            })
        });
        node.ousted_another = ousted_another.unwrap_or(node.ousted_another);
        node.paths.extend(new_path.cloned());
        for binding in bindings {
            let lies_at = |binding: &Binding| node.paths.contains(&binding.origin);
            match node.rival_of(&binding, &self.plan) {
                None => node.bindings.push(binding),
                // Under one rule, it goes by the name that it has now.
                Some(at) if lies_at(&binding) && !lies_at(&node.bindings[at]) => {
                    node.bindings[at] = binding
                }
                Some(_) => {}
            }
        }
        if let Err(error) = self.widen(spot.id, found.fd.as_fd()) {
            self.note_gap(shown, format!("cannot mark it: {error}"));
        }
        // A hard link in an image loses its marks when it leaves the kernel's cache.
        if spot.shape == Shape::File
            && attributes.links > 1
            && self.is_own_overlay(attributes.inode)
            && let Some(&parent) = path.and_then(|path| self.paths.get(path.parent()?))
        {
            self.stir(parent);
        }
        new_path.is_some()
    }

    /// Has a file with several paths under one rule go by the one that was just used.
    pub fn prefer_name(&mut self, id: FileId, path: &Path) {
        if self.nodes.get(&id).is_none_or(|node| node.paths.len() <= 1) {
            return;
        }
        for binding in self.bindings_at(&path.into()) {
            if let Some(node) = self.nodes.get_mut(&id)
                && let Some(at) = node.rival_of(&binding, &self.plan)
            {
                node.bindings[at] = binding;
            }
        }
    }

    /// Puts on a node the marks that the plan asks for.
    fn widen(&mut self, id: FileId, fd: BorrowedFd<'_>) -> io::Result<()> {
        let Some(wants) =
            self.nodes.get(&id).map(|node| self.wants_of(node)).filter(|wants| !wants.is_empty())
        else {
            return Ok(());
        };
        self.nodes.entry(id).and_modify(|node| node.wants |= wants);
        self.strays.remove(&id);
        self.publish(id);
        let node = &self.nodes[&id];
        if self.tour.has_overlooked && !node.is_directory() {
            self.watch.marks.heed(fd);
        }
        self.watch.marks.claim(&self.guard, node.spot, wants, fd)
    }

    /// Has a directory hear of its files' writes from now on. True if it did not before.
    pub fn stir(&mut self, id: FileId) -> bool {
        let Some(node) = self.nodes.get_mut(&id).filter(|node| !node.stirred) else { return false };
        node.stirred = true;
        let deaf = !node.wants.contains(Wants::WRITES);
        if let Some(fd) = self.open(id).filter(|_| deaf) {
            let _ = self.widen(id, fd.as_fd());
        }
        deaf
    }

    /// Takes off the directories' marks that only the start needed.
    pub fn end_start(&mut self) {
        self.starting = false;
        self.narrow_each(|node| node.is_directory() && node.wants.contains(Wants::WRITES));
    }

    pub fn narrow_each(&mut self, chosen: impl Fn(&Node) -> bool) {
        let nodes = self.nodes.values().filter(|node| chosen(node));
        for id in nodes.map(|node| node.spot.id).collect::<Vec<_>>() {
            self.narrow(id, None);
        }
    }

    /// Marks the files that a scan cannot find by their names, as they were moved.
    pub fn widen_moved(&mut self) {
        let lacking =
            self.nodes.iter().filter(|(_, node)| !node.wants.contains(self.wants_of(node)));
        for id in lacking.map(|(id, _)| *id).collect::<Vec<_>>() {
            if let Some(fd) = self.open(id) {
                let _ = self.widen(id, fd.as_fd());
            } else if self.wants_of(&self.nodes[&id]).contains(self.lane()) {
                // It is somewhere on the mount where it was. Until it is opened, all there is heard.
                if self.strays.insert(id) {
                    self.watch.marks.net.heed_all();
                }
                for binding in self.nodes[&id].bindings.clone() {
                    self.spread_net_above(&binding.origin);
                }
                self.publish(id);
            }
        }
    }

    /// Lets the gate know a file by its inode.
    pub fn publish(&self, id: FileId) {
        let Some(node) = self.nodes.get(&id).filter(|node| !node.is_directory()) else { return };
        if node.wants.intersects(Wants::GATE | Wants::OPENS) || self.strays.contains(&id) {
            self.guard.files.pin().insert(
                node.inode,
                Guarded {
                    identity: node.identity,
                    changed: node.content.changed,
                    names: node.names(),
                },
            );
        }
    }

    /// Takes off a node the marks that the plan no longer asks for.
    pub fn narrow(&mut self, id: FileId, by: Option<BorrowedFd<'_>>) {
        let Some(node) = self.nodes.get(&id) else { return };
        let kept = self.with_overlap(self.wants_of(node));
        if kept.contains(node.wants) && !kept.is_empty() {
            return;
        }
        let opened: Vec<_> = self.ways_to(node).collect();
        let ways: Vec<_> = opened.iter().map(|fd| fd.as_fd()).chain(by).collect();
        // A file that was moved out of sight keeps its marks until its next open brings it back.
        if ways.is_empty() && !kept.is_empty() {
            return;
        }
        self.watch.marks.narrow(&self.guard, node.spot, kept, &ways);
        if !kept.intersects(Wants::GATE | Wants::OPENS) {
            self.unpublish(node);
        }
        self.nodes.entry(id).and_modify(|node| node.wants &= kept);
        if kept.is_empty() {
            self.forget(id);
        }
    }

    fn unpublish(&self, node: &Node) {
        let _ = self
            .guard
            .files
            .pin()
            .remove_if(&node.inode, |_, known| known.identity == node.identity);
    }

    /// Drops a node whose marks are gone.
    pub fn forget(&mut self, id: FileId) -> Option<Node> {
        let node = *self.nodes.remove(&id)?;
        self.strays.remove(&id);
        self.directories -= usize::from(node.is_directory());
        self.unpublish(&node);
        node.paths.iter().for_each(|path| {
            self.paths.remove(path);
        });
        self.watch.marks.narrow(&self.guard, node.spot, Wants::empty(), &[]);
        Some(node)
    }

    /// The paths at and under `top`, with their nodes.
    pub fn subtree(&self, top: &Path) -> Vec<(Arc<Path>, FileId)> {
        self.paths.within(top).map(|(path, id)| (Arc::clone(path), *id)).collect()
    }

    /// Notes that what lay at and under a path is no longer there. Files stay guarded.
    pub fn vacate(&mut self, top: &Path) {
        for (path, id) in self.subtree(top) {
            self.paths.remove(&path);
            let Some(node) = self.nodes.get_mut(&id) else { continue };
            node.paths.retain(|known| *known != path);
            if node.is_directory() && node.paths.is_empty() {
                self.forget(id);
            }
        }
    }

    /// Takes the marks off a directory that was forgotten as it moved, and is found again.
    pub fn scrub(&self, directory: &Found, had: Wants) {
        if !self.nodes.contains_key(&directory.spot.id) {
            let (marks, fd) = (&self.watch.marks, directory.fd.as_fd());
            let _ = marks.claim(&self.guard, directory.spot, had, fd);
            marks.narrow(&self.guard, directory.spot, Wants::empty(), &[fd]);
        }
    }
}

impl Drop for Coverage {
    fn drop(&mut self) {
        let nets = std::mem::take(&mut self.nets);
        self.narrow_nets(&nets);
        for node in self.nodes.values() {
            // The marks on an overlay go with it.
            let opened: Vec<_> = if self.is_own_overlay(node.inode) {
                Vec::new()
            } else {
                self.ways_to(node).collect()
            };
            let ways: Vec<_> = opened.iter().map(|fd| fd.as_fd()).collect();
            self.watch.marks.narrow(&self.guard, node.spot, Wants::empty(), &ways);
        }
        self.guard.pinned.store(Arc::default());
    }
}
