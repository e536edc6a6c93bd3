//! Follows entries as they are created, changed, renamed and deleted.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use rustix::fs::FileType;
use sensor_kernel::{fanotify::mask, file::FileId};
use sensor_text::paths::is_version;
use smallvec::SmallVec;

use super::{
    attributes,
    catch_up::CatchUp,
    delayed::{DELAY, Delayed},
    findings::{WatchedFiles, either, is_unnamed},
    meaning, renames,
    writes::Writes,
};
use crate::{
    enforcement::{
        coverage::{
            Node, Tree,
            moves::{self, Carried},
            scan, secrecy,
        },
        inbox::{Change, Entry},
    },
    reporting::incident::{Actor, FileState, Finding, Kind},
};

/// Paths that were found in a new directory, made before it was marked. An event that names
/// their creator may yet come. Each has the directory's creator.
pub(super) type FoundPaths = Delayed<Arc<Path>, Option<Actor>>;

/// What an event about an entry acts on.
pub(super) struct Entries<'a, T: Tree> {
    pub files: &'a mut WatchedFiles<T>,
    pub writes: &'a mut Writes,
    pub found: &'a mut FoundPaths,
    pub catch_up: &'a mut CatchUp,
}

impl<T: Tree> Entries<'_, T> {
    /// Reports the creation of a path, if that was waiting to learn of its creator.
    pub fn name_creator(&mut self, path: &Path, actor: Option<&Actor>) {
        match self.found.remove(path) {
            Some(_) if actor.is_some() => self.files.report_found(path, actor),
            Some(maker) => self.report_without_creator(path, maker.as_ref()),
            None => {}
        }
    }

    /// What lies in a directory that an ignored program has just made is taken for that program's.
    pub fn report_without_creator(&mut self, path: &Path, directory_maker: Option<&Actor>) {
        if self.files.about_path(Kind::Created, path, directory_maker).is_some() {
            self.files.report_found(path, None);
        }
    }

    /// The real paths of an entry: several if its directory is mounted in several places.
    fn paths_of(&self, entry: Option<&Entry>) -> SmallVec<[PathBuf; 1]> {
        let Some(Entry { directory, name }) = entry else { return SmallVec::new() };
        let directories =
            self.files.coverage.index.get(*directory).into_iter().flat_map(|it| &it.paths);
        directories
            .map(|path| if name == "." { path.to_path_buf() } else { path.join(name) })
            .collect()
    }

    /// Events that the kernel has merged have lost their order. They are taken in the likeliest.
    pub fn take(&mut self, change: &Change) {
        let has = |bits| change.mask & bits != 0;
        self.catch_up.needs_scan |= self.files.is_overloaded;
        let paths = self.paths_of(change.entry.as_ref());
        let named = paths.iter().filter_map(|path| self.files.coverage.index.id_at(path));
        named.chain(change.file).for_each(|id| self.writes.explained(id));
        let heard_no_writes = has(mask::CREATE | mask::RENAME)
            && change
                .entry
                .as_ref()
                .is_some_and(|it| self.files.coverage.hear_writes_in(it.directory));
        if has(mask::RENAME) {
            let from = self.paths_of(change.old_entry.as_ref());
            for at in 0..from.len().max(paths.len()) {
                self.renamed(
                    from.get(at).map(PathBuf::as_path),
                    paths.get(at).map(PathBuf::as_path),
                    change,
                );
            }
        }
        if has(mask::CREATE) {
            paths.iter().for_each(|path| self.created(path, change));
            // What was written before the directory listened is taken to be its creator's.
            let mut new = paths.iter().filter_map(|path| self.files.coverage.index.at(path));
            if heard_no_writes
                && let Some(node) = new
                    .find(|it| !it.is_directory() && it.content.size > 0 && it.content.links == 1)
            {
                let id = node.target.id;
                self.writes.take(self.files, mask::MODIFY, id, change.actor.as_ref());
            }
        }
        if has(mask::MODIFY | mask::CLOSE_WRITE | mask::ATTRIB) {
            let mut paths = paths.clone();
            paths.retain(|path| !is_unnamed(path) || self.files.coverage.tree.peek(path).is_some());
            self.touched(&paths, change);
        }
        if has(mask::DELETE) {
            paths.iter().for_each(|path| self.deleted(path, change));
        }
        if has(mask::DELETE_SELF)
            && let Some(id) = change.file
        {
            self.writes.file_ended(self.files, id);
        }
    }

    /// Marks what has appeared at a path. In a storm, files are left for later.
    fn mark_new(&mut self, path: &Path, directory: bool) -> Vec<Arc<Path>> {
        if !directory && self.files.is_overloaded {
            self.catch_up.needs_scan = true;
        } else if self.files.coverage.needs.concerns(path, FileType::Unknown) {
            return scan::under(&mut self.files.coverage, path);
        }
        Vec::new()
    }

    fn created(&mut self, path: &Path, change: &Change) {
        let directory = change.mask & mask::ON_DIRECTORY != 0;
        let new = self.mark_new(path, directory);
        self.found.remove(path);
        for inside in
            new.into_iter().filter(|new| directory && **new != *path && new.starts_with(path))
        {
            self.found.remove(&inside);
            self.found.add(inside, self.files.now.instant + DELAY).clone_from(&change.actor);
        }
        let actor = change.actor.as_ref();
        let is_link = self.files.coverage.links.get(path).is_some();
        let as_way =
            || if is_link { self.files.about_way(Kind::Created, path, actor) } else { None };
        let Some(mut finding) = either(self.files.about_path(Kind::Created, path, actor), as_way)
        else {
            return;
        };
        finding.directory = directory;
        let coverage = &self.files.coverage;
        if !directory
            && finding.kind == Kind::Created
            && !self.files.is_overloaded
            && let Some((_, now)) = coverage.tree.peek(path)
        {
            finding.kind = meaning::of_creation(change.mask, now.kind, now.links);
            finding.after = coverage.state_at(path).map(|it| FileState { size: None, ..it }.into());
            if finding.kind == Kind::Symlinked {
                finding.directory = coverage.tree.leads_to_directory(path);
            } else if finding.kind == Kind::Linked {
                let mut known = coverage.index.at(path).into_iter().flat_map(|node| &node.paths);
                finding.path_before =
                    known.find(|other| ***other != *path).map(|it| it.to_path_buf());
            }
        }
        self.files.report(Some(finding));
    }

    /// A write, a close or a change of attributes.
    fn touched(&mut self, paths: &[PathBuf], change: &Change) {
        let actor = change.actor.as_ref();
        paths.iter().for_each(|path| self.name_creator(path, actor));
        let index = &self.files.coverage.index;
        let id = change.file.or_else(|| paths.iter().find_map(|path| index.id_at(path)));
        let Some(file) = id.and_then(|id| index.get(id)).filter(|node| !node.is_directory()) else {
            return self.touched_other(paths, change);
        };
        let target = file.target;
        paths.iter().for_each(|path| moves::prefer_name(&mut self.files.coverage, target.id, path));
        let has_attributes = change.mask & mask::ATTRIB != 0;
        // Of the two events, the file's own comes for more kinds of change.
        if target.repeats_attributes() && change.entry.is_some() && has_attributes {
            return;
        }
        self.writes.take(self.files, change.mask & mask::MODIFY, target.id, actor);
        if has_attributes && attributes::of_file(self.files, target.id, change) {
            self.writes.rechecks.follow(target.id, self.files.now);
        }
        self.writes.take(self.files, change.mask & mask::CLOSE_WRITE, target.id, actor);
    }

    /// The same, of a directory, a symlink or a file that is not marked.
    fn touched_other(&mut self, paths: &[PathBuf], change: &Change) {
        if change.mask & mask::MODIFY != 0 {
            let about =
                |path: &PathBuf| self.files.about_path(Kind::Modified, path, change.actor.as_ref());
            self.files.report(paths.iter().find_map(about));
        }
        if change.mask & mask::ATTRIB == 0 {
            return;
        }
        // Under inotify, a marked directory has an event of its own, with no entry.
        let coverage = &self.files.coverage;
        let tells_of_itself = |node: &&Node| node.target.repeats_attributes();
        match change.file.and_then(|id| coverage.index.get(id)).filter(tells_of_itself) {
            Some(node) if coverage.open(node.target.id).is_some() => {
                let paths = Vec::from_iter(node.paths.iter().map(|path| path.to_path_buf()));
                attributes::of_other(self.files, &paths, change)
            }
            _ if paths
                .iter()
                .filter_map(|path| coverage.index.at(path))
                .any(|it| tells_of_itself(&it)) => {}
            _ => attributes::of_other(self.files, paths, change),
        }
    }

    fn deleted(&mut self, path: &Path, change: &Change) {
        let actor = change.actor.as_ref();
        let directory = change.mask & mask::ON_DIRECTORY != 0;
        let known = self.files.coverage.index.id_at(path);
        let id = change.file.or(known);
        if let Some(id) = id {
            self.writes.finish(self.files, id);
        }
        self.name_creator(path, None);
        let by_file = || {
            let names = self.writes.node(&self.files.coverage, id, path)?.names();
            Some(Finding {
                path: path.to_owned(),
                real_path: Some(path.into()),
                ..self
                    .files
                    .about_names(Kind::Deleted, &names, actor)
                    .filter(|it| !is_unnamed(&it.path))?
            })
        };
        let before = self.writes.last_state(&self.files.coverage, id, path);
        let is_link = before.as_ref().is_some_and(|it| it.link_target.is_some());
        let as_way = || match (directory, is_link) {
            // The kubelet deletes the old version of a volume at each update.
            (true, _) if path.iter().any(is_version) => None,
            (true, _) => self.files.about_directory(Kind::Deleted, path, actor),
            (_, true) => self.files.about_way(Kind::Deleted, path, actor),
            _ => None,
        };
        let finding =
            either(either(self.files.about_path(Kind::Deleted, path, actor), by_file), as_way);
        self.files.report(finding.map(|finding| Finding { directory, before, ..finding }));
        moves::left(&mut self.files.coverage, path, directory);
        self.files.coverage.set_lost_path_early(known, true);
        self.files.coverage.set_lost_path_early(id, false);
        // Its successor may be here already, and was taken for it; or the events were merged.
        if change.mask & mask::CREATE != 0 || (known.is_some() && known != id) {
            self.mark_new(path, directory);
        }
    }

    /// A path is `None` if its directory is not marked.
    fn renamed(&mut self, from: Option<&Path>, to: Option<&Path>, change: &Change) {
        let directory = change.mask & mask::ON_DIRECTORY != 0;
        let id_at = |path: Option<&Path>| self.files.coverage.index.id_at(path?);
        let moved = change.file.or(id_at(from));
        let displaced = if directory { None } else { id_at(to) };
        let successor = id_at(from).filter(|there| Some(*there) != moved);
        let displaces_link = to.is_some_and(|to| self.files.coverage.links.get(to).is_some());
        let old_file = match displaced.zip(to) {
            Some((id, to)) if renames::is_renamed_one(self.files, id, to, change) => {
                self.files.coverage.index.get(id).and_then(|node| node.replaced)
            }
            _ => displaced,
        };
        let replaces = displaces_link || old_file.is_some();
        for id in moved.iter().chain(&displaced) {
            self.writes.finish(self.files, *id);
        }
        if let Some(from) = from {
            self.name_creator(from, None);
        }
        let mut finding = renames::finding(self.files, from, to, moved, replaces, change);
        let coverage = &self.files.coverage;
        let carried = from.and_then(|from| self.writes.last_state(coverage, moved, from));
        let before = match to {
            Some(to) if replaces => self.writes.last_state(coverage, old_file, to),
            _ => None,
        };

        self.move_marks(from, to, moved, change);
        for id in [successor, displaced] {
            self.files.coverage.set_lost_path_early(id, true);
        }
        for id in [moved, old_file] {
            self.files.coverage.set_lost_path_early(id, false);
        }
        if successor.is_some()
            && let Some(from) = from
        {
            self.mark_new(from, directory);
        }
        if let Some(finding) = &mut finding {
            let has_arrived = to.is_some() && finding.real_path.as_deref() == to;
            let there = if has_arrived && !directory { to } else { None };
            if let Some(id) = there.and_then(|to| self.files.coverage.index.id_at(to)) {
                self.files.read_again(id);
            }
            finding.after =
                there.and_then(|to| self.files.coverage.state_at(to)).map(Box::new).or(carried);
            finding.before = if has_arrived { before } else { None };
            if has_arrived && displaces_link && finding.kind != Kind::Package {
                finding.kind = Kind::Replaced;
            }
        }
        self.files.report(finding.map(|finding| Finding { directory, ..finding }));
    }

    fn move_marks(
        &mut self,
        from: Option<&Path>,
        to: Option<&Path>,
        moved: Option<FileId>,
        change: &Change,
    ) {
        let directory = change.mask & mask::ON_DIRECTORY != 0;
        let coverage = &mut self.files.coverage;
        let mut carried = Carried { id: moved, marked: Vec::new(), bindings: Vec::new() };
        if let Some(from) = from {
            carried.marked = coverage.index.subtree(from);
            if !directory {
                carried.bindings = coverage.needs.bindings_at(&from.into());
            }
        }
        for path in from.iter().chain(&to) {
            moves::left(coverage, path, directory);
        }
        let Some(to) = to else { return };
        let actor = change.actor.as_ref();
        let left = if directory { Vec::new() } else { self.files.layers_left(&carried, to, actor) };
        carried.bindings.retain(|binding| !left.contains(&binding.name.layer));
        // First the marks that its new place needs, so that none is taken off in between.
        self.mark_new(to, directory);
        let coverage = &mut self.files.coverage;
        if self.files.is_overloaded && !directory {
            coverage.tree.unignore_file(to);
        }
        if let Some(from) = from {
            moves::follow(coverage, from, to, carried);
            // It may have left before it was marked.
            if let Some(node) = coverage.index.id_at(to).and_then(|id| coverage.index.get_mut(id)) {
                secrecy::make_secret(node, secrecy::rule_at(&coverage.needs, from));
            }
        }
        if let Some(id) = moved
            && !left.is_empty()
        {
            if let Some(node) = coverage.index.get_mut(id) {
                node.bindings.retain(|binding| !left.contains(&binding.name.layer));
                for binding in coverage.needs.bindings_at(&to.into()) {
                    node.bind(binding, &coverage.needs.plan);
                }
            }
            coverage.publish(id);
        }
    }
}
