//! Puts marks on files and directories as they are found, and takes them off again.

use std::{collections::HashSet, fmt, io, path::Path, sync::Arc};

use sensor_kernel::file::{Attributes, FileId};
use sensor_policy::{Layer, Plan};
use sensor_text::paths::PathMap;
use smallvec::SmallVec;

use super::{
    content::Content,
    copies::Room,
    index::Index,
    mounts::MountMarks,
    needs::Needs,
    node::{Binding, Details, Link, Node},
    secrecy,
    tree::{Found, Tree},
};
use crate::{
    enforcement::{
        guard::{Guard, MAX_FILES},
        marks::{Shape, Wants},
        names::{Aliases, Guarded},
    },
    reporting::incident::FileState,
    workload::Workload,
};

/// How many more than [`MAX_FILES`] there may be for the base's blocking rules, which neither a large
/// monitored tree nor a tenant's rules may crowd out.
const RESERVE: usize = 10_000;

pub struct Coverage<T: Tree> {
    pub tree: T,
    pub guard: Arc<Guard>,
    pub needs: Needs,
    pub index: Index,
    /// By their real paths.
    pub links: PathMap<Link>,
    pub room: Room,
    pub mounts: MountMarks,
    /// Files that were moved to where they cannot be found, and that lack the marks of this mode.
    pub out_of_sight: HashSet<FileId>,
    /// Why some files are not covered.
    pub gap: Option<String>,
}

impl<T: Tree> Coverage<T> {
    pub fn new(tree: T, guard: Arc<Guard>) -> Self {
        Self {
            tree,
            needs: Needs::new(guard.plan()),
            guard,
            index: Index::default(),
            links: PathMap::default(),
            room: Room::default(),
            mounts: MountMarks::default(),
            out_of_sight: HashSet::new(),
            gap: None,
        }
    }

    pub fn plan(&self) -> &Arc<Plan> {
        &self.needs.plan
    }

    pub fn workload(&self) -> &Arc<Workload> {
        &self.guard.workload
    }

    /// Frees the room that the first scan has left in its tables.
    pub fn compact(&mut self) {
        self.index.compact();
        self.links.compact();
    }

    pub fn note_gap(&mut self, path: &Path, why: impl fmt::Display) {
        self.gap.get_or_insert_with(|| {
            format!("{}: {why}", sensor_text::text::path(path).escape_debug())
        });
    }

    /// Notes that files are left unmarked for the limit.
    pub fn note_full(&mut self, path: &Path) {
        self.note_gap(
            path,
            format_args!("the rules cover more than {MAX_FILES} files or directories"),
        );
    }

    /// Opens a node by each of its paths that still leads to it.
    fn ways_to(&self, node: &Node) -> impl Iterator<Item = (T::File, Attributes)> {
        let found = node.paths.iter().filter_map(|path| self.tree.peek(path));
        found.filter(|(_, now)| now.inode == node.inode)
    }

    pub fn open(&self, id: FileId) -> Option<(T::File, Attributes)> {
        self.ways_to(self.index.get(id)?).next()
    }

    /// A file's contents as they are now, with a copy if its rules want one.
    pub fn read(&self, id: FileId) -> Option<Content> {
        let keeps_copy = self.index.get(id)?.needs_copy(&self.needs.plan);
        self.tree.content(&self.open(id)?.0, keeps_copy.then_some(&self.room))
    }

    /// Notes the size and times of the files that were written when they could not be read.
    pub fn refresh_stale(&mut self) {
        for id in self.index.ids_where(|node| node.content.is_stale) {
            if let Some(((_, now), node)) = self.open(id).zip(self.index.get_mut(id)) {
                node.content = Content::unread(&now);
            }
        }
    }

    /// Whether a directory's entries are followed. One that is marked only for its attributes is not listed.
    pub fn follows_entries_of(&self, path: &Path) -> bool {
        self.index.at(path).is_some_and(|node| node.wants.contains(Wants::ENTRIES))
    }

    /// What lay at a real path at the last look.
    pub fn state_at(&self, path: &Path) -> Option<FileState> {
        self.index.at(path).map(Node::state).or_else(|| self.links.get(path).map(Link::state))
    }

    fn has_room(&self, shape: Shape, path: Option<&Arc<Path>>, bindings: &[Binding]) -> bool {
        let is_blocking = || match path {
            Some(path) if shape == Shape::Directory => self.needs.leads_to_blocking_in_base(path),
            _ => {
                let names = bindings.iter().map(|binding| &binding.name);
                self.needs.blocking_layers(names).any(|layer| layer == Layer::Base)
            }
        };
        let marked = self.index.count(shape);
        marked < MAX_FILES || (marked < MAX_FILES + RESERVE && is_blocking())
    }

    /// Enters a file or directory, or adds a path and names to it, and marks it. It never takes
    /// anything away. True if the path is new to it.
    pub fn track(
        &mut self,
        found: &Found<T::File>,
        path: Option<&Arc<Path>>,
        bindings: Vec<Binding>,
    ) -> bool {
        let Found { target, attributes, identity, .. } = *found;
        let shown = path.map_or(Path::new("a new file"), |path| path);
        // Without handles, a new file can take over the id of one whose end was not heard.
        let is_another =
            |node: &Node| node.target.shape != target.shape || !node.identity.fits(identity);
        if self.index.get(target.id).is_some_and(is_another) {
            self.forget(target.id);
        }
        if self.index.get(target.id).is_none() && !self.has_room(target.shape, path, &bindings) {
            self.note_full(shown);
            return false;
        }
        let new_path = path.filter(|path| self.index.id_at(path) != Some(target.id));
        let replaced = new_path.and_then(|path| self.index.id_at(path));
        if let Some(path) = new_path {
            self.vacate(path);
            self.set_lost_path_early(replaced, true);
        }
        let node = self.index.get_or_insert(target.id, || Node {
            target,
            inode: attributes.inode,
            identity,
            details: Arc::new(Details {
                wants: Wants::empty(),
                paths: SmallVec::new(),
                bindings: SmallVec::new(),
                content: Content::unread(&attributes),
                secret_under: None,
                permissions: self.tree.permissions(&found.file, &attributes),
                permissions_seen: Some(attributes.changed),
                may_have_unmarked: !self
                    .guard
                    .provenance
                    .of_time(attributes.changed)
                    .is_untouched(),
                replaced: None,
                lost_path_early: false,
            }),
        });
        if node.permissions_seen.is_none() {
            node.permissions = self.tree.permissions(&found.file, &attributes);
            node.permissions_seen = Some(attributes.changed);
        }
        if let Some(path) = new_path {
            node.replaced = replaced;
            node.lost_path_early = false;
            self.index.add_path(target.id, path);
        }
        if let Some(node) = self.index.get_mut(target.id) {
            bindings.into_iter().for_each(|binding| node.bind(binding, &self.needs.plan));
            secrecy::note(&self.needs, node);
        }
        if let Err(error) = self.add_marks(target.id, &found.file) {
            self.note_gap(shown, format!("cannot mark it: {error}"));
        }
        // A hard link in an image loses its marks when it leaves the kernel's cache.
        if target.shape == Shape::File
            && attributes.links > 1
            && self.tree.is_on_own_overlay(attributes.inode)
            && let Some(parent) = path.and_then(|path| self.index.id_at(path.parent()?))
        {
            self.hear_writes_in(parent);
        }
        self.share_if_of_image(target.id);
        new_path.is_some()
    }

    fn share_if_of_image(&mut self, id: FileId) {
        let is_of_image = |node: &Node| {
            self.tree.is_on_own_overlay(node.inode)
                && self.guard.provenance.of_time(node.content.changed).is_untouched()
        };
        if self.index.get(id).is_some_and(is_of_image) {
            self.index.share(id);
        }
    }

    /// Puts on a node the marks that the plan asks for.
    pub fn add_marks(&mut self, id: FileId, file: &T::File) -> io::Result<()> {
        let Some(node) = self.index.get_mut(id) else { return Ok(()) };
        let wants = self.needs.of_node(node);
        if wants.is_empty() {
            return Ok(());
        }
        node.wants |= wants;
        let target = node.target;
        self.out_of_sight.remove(&id);
        self.publish(id);
        self.tree.mark(target, wants, file)
    }

    /// Has a directory hear of its files' writes from now on. True if it did not before.
    pub fn hear_writes_in(&mut self, id: FileId) -> bool {
        let Some(node) = self.index.get_mut(id).filter(|it| !it.may_have_unmarked) else {
            return false;
        };
        node.may_have_unmarked = true;
        if node.wants.contains(Wants::WRITES) {
            return false;
        }
        if let Some((directory, _)) = self.open(id) {
            let _ = self.add_marks(id, &directory);
        }
        true
    }

    /// Marks the whole mount of a directory. The host's mounts are never marked.
    pub fn mark_mount(&mut self, directory: &Found<T::File>, path: &Path, wants: Wants) {
        if !wants.is_empty()
            && !self.guard.workload.is_host()
            && let Err(error) = self.mounts.add(&mut self.tree, directory, path, wants)
        {
            self.note_gap(path, format!("cannot mark its mount: {error}"));
        }
    }

    /// Has all opens heard on the mount that a path was on.
    pub fn mark_mount_above(&mut self, path: &Path) {
        if let Some(above) =
            path.ancestors().skip(1).find(|above| self.index.id_at(above).is_some())
            && let Ok(found) = self.tree.find(above)
        {
            self.mark_mount(&found, above, self.needs.for_opens());
        }
    }

    /// Takes off a node the marks that the plan no longer asks for. `by` is a way to it beside its paths.
    pub fn trim_marks(&mut self, id: FileId, by: Option<&T::File>) {
        let Some(node) = self.index.get(id) else { return };
        let kept = self.needs.with_overlap(self.needs.of_node(node));
        if kept.contains(node.wants) && !kept.is_empty() {
            return;
        }
        let opened: Vec<_> = self.ways_to(node).collect();
        let ways: Vec<_> = opened.iter().map(|(file, _)| file).chain(by).collect();
        // A file that was moved out of sight keeps its marks until its next open brings it back.
        if ways.is_empty() && !kept.is_empty() {
            return;
        }
        self.tree.unmark(node.target, kept, &ways);
        if !kept.intersects(Wants::GATE | Wants::OPENS) {
            self.unpublish(node);
        }
        if kept.is_empty() {
            self.forget(id);
        } else if let Some(node) = self.index.get_mut(id) {
            node.wants &= kept;
            self.share_if_of_image(id);
        }
    }

    pub fn trim_marks_where(&mut self, matches: impl Fn(&Node) -> bool) {
        for id in self.index.ids_where(matches) {
            self.trim_marks(id, None);
        }
    }

    /// Lets the gate know a file by its inode.
    pub fn publish(&self, id: FileId) {
        let Some(node) = self.index.get(id).filter(|node| !node.is_directory()) else { return };
        if node.wants.intersects(Wants::GATE | Wants::OPENS) || self.out_of_sight.contains(&id) {
            let file = Guarded {
                identity: node.identity,
                changed: node.content.changed,
                names: node.names(),
            };
            self.guard.files.insert(node.inode, file);
        }
    }

    fn unpublish(&self, node: &Node) {
        self.guard.files.remove(node.inode, node.identity);
    }

    pub fn publish_aliases(&mut self) {
        Aliases::share(&mut self.needs.aliases);
        self.guard.aliases.store(Arc::clone(&self.needs.aliases));
        if self.needs.aliases.full {
            self.note_gap("/".as_ref(), "the rules cover too many symlinks");
        }
    }

    /// Drops a node whose marks are gone.
    pub fn forget(&mut self, id: FileId) -> Option<Node> {
        let node = self.index.remove(id)?;
        self.out_of_sight.remove(&id);
        self.unpublish(&node);
        self.tree.unmark(node.target, Wants::empty(), &[]);
        Some(node)
    }

    /// Notes whether a file that has just lost its last path did so before the event that tells of it.
    pub fn set_lost_path_early(&mut self, id: Option<FileId>, is_early: bool) {
        if let Some(node) = id.and_then(|id| self.index.get_mut(id))
            && node.paths.is_empty()
        {
            node.lost_path_early = is_early;
        }
    }

    /// Notes that what lay at and under a path is no longer there. Files stay guarded.
    pub fn vacate(&mut self, top: &Path) {
        self.links.remove_within(top);
        for (path, id) in self.index.subtree(top) {
            if self
                .index
                .remove_path(&path)
                .is_some_and(|it| it.is_directory() && it.paths.is_empty())
            {
                self.forget(id);
            }
        }
    }
}

impl<T: Tree> Drop for Coverage<T> {
    fn drop(&mut self) {
        self.mounts.trim(&self.tree, &MountMarks::default(), &self.needs);
        for node in self.index.nodes() {
            // The marks on an overlay go with it.
            let is_own = self.tree.is_on_own_overlay(node.inode);
            let opened: Vec<_> = if is_own { Vec::new() } else { self.ways_to(node).collect() };
            let ways: Vec<_> = opened.iter().map(|(file, _)| file).collect();
            self.tree.unmark(node.target, Wants::empty(), &ways);
            self.unpublish(node);
        }
        self.guard.pinned.store(Arc::default());
    }
}
