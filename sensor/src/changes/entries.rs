//! Follows entries as they are created, changed, renamed and deleted.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Instant,
};

use rustix::fs::FileType;
use smallvec::SmallVec;

use super::{
    baselines::Baselines,
    delayed::{DELAY, Delayed},
    findings::WatchedFiles,
    meaning,
    writes::Writes,
};
use crate::{
    coverage::{
        Content, Tree,
        moves::{self, Carried},
        scan,
    },
    guard::{Change, Entry},
    incident::{Actor, Finding, Kind},
    kernel::{fanotify::mask, file::FileId},
};

pub struct Changes<T: Tree> {
    pub files: WatchedFiles<T>,
    pub writes: Writes,
    pub baselines: Baselines,
    /// Paths that were found in a new directory, made before it was marked. An event that names
    /// their creator may yet come.
    found: Delayed<Arc<Path>>,
    /// Files were left unmarked in a hurry.
    pub is_behind: bool,
}

impl<T: Tree> Changes<T> {
    pub fn new(files: WatchedFiles<T>) -> Self {
        Self {
            files,
            writes: Writes::default(),
            baselines: Baselines::default(),
            found: Delayed::default(),
            is_behind: false,
        }
    }

    /// When something that waits is to be reported.
    pub fn due(&self) -> Option<Instant> {
        self.writes.due().into_iter().chain(self.found.due()).min()
    }

    pub fn report_due(&mut self, now: Instant) {
        let mut found = self.found.take_due(now);
        found.sort();
        found.iter().for_each(|(path, ())| self.files.report_found(path, None));
        self.writes.report_due(&mut self.files, now);
    }

    pub fn report_all(&mut self) {
        self.report_due(Instant::now() + DELAY);
    }

    /// Reports the creation of a path, if that was waiting to learn of its creator.
    pub fn name_creator(&mut self, path: &Path, actor: Option<&Actor>) {
        if self.found.remove(path).is_some() {
            self.files.report_found(path, actor);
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
                self.writes.take(&mut self.files, mask::MODIFY, id, change.actor.as_ref());
            }
        }
        if has(mask::MODIFY | mask::CLOSE_WRITE | mask::ATTRIB) {
            self.touched(&paths, change);
        }
        if has(mask::DELETE) {
            paths.iter().for_each(|path| self.deleted(path, change));
        }
        if has(mask::DELETE_SELF)
            && let Some(id) = change.file
        {
            self.writes.file_ended(&mut self.files, id);
        }
    }

    /// Marks what has appeared at a path. In a storm, files are left for later.
    fn mark_new(&mut self, path: &Path, directory: bool) -> Vec<Arc<Path>> {
        if !directory && self.files.hurrying {
            self.is_behind = true;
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
            self.found.add(inside);
        }
        let Some(mut finding) = self.files.about_path(Kind::Created, path, change.actor.as_ref())
        else {
            return;
        };
        finding.directory = directory;
        let coverage = &self.files.coverage;
        if !directory
            && finding.kind == Kind::Created
            && !self.files.hurrying
            && let Some((_, now)) = coverage.tree.peek(path)
        {
            finding.kind = meaning::of_creation(change.mask, now.kind, now.links);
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
        // inotify tells both the directory and the file, and the file hears of more.
        if target.inotify && change.entry.is_some() && has_attributes {
            return;
        }
        self.writes.take(&mut self.files, change.mask & mask::MODIFY, target.id, actor);
        if has_attributes {
            self.attributes_changed(target.id, change);
        }
        self.writes.take(&mut self.files, change.mask & mask::CLOSE_WRITE, target.id, actor);
    }

    /// The same, of a directory or of a file that is not marked.
    fn touched_other(&self, paths: &[PathBuf], change: &Change) {
        let actor = change.actor.as_ref();
        let about = |kind| paths.iter().find_map(|path| self.files.about_path(kind, path, actor));
        if change.mask & mask::MODIFY != 0 {
            self.files.report(about(Kind::Modified));
        }
        if change.mask & mask::ATTRIB != 0 {
            let directory = change.mask & mask::ON_DIRECTORY != 0;
            let on_the_way = || {
                let found = paths
                    .iter()
                    .find_map(|path| self.files.about_way(Kind::Attribute, path, actor));
                found.filter(|it| {
                    directory && it.rule.as_ref().is_some_and(|rule| !rule.is_predefined())
                })
            };
            let finding = about(Kind::Attribute).or_else(on_the_way);
            self.files.report(finding.map(|finding| Finding { directory, ..finding }));
        }
    }

    fn attributes_changed(&mut self, id: FileId, change: &Change) {
        let now = self.files.coverage.open(id).map(|(_, attributes)| attributes);
        let Some(node) = self.files.coverage.index.get_mut(id) else { return };
        let kind = meaning::of_attributes(
            change.entry.is_some(),
            node.content.links,
            now.map(|it| it.links),
        );
        if let Some(now) = now {
            node.content.links = now.links;
            node.content.modified = now.modified;
        }
        self.files
            .report(kind.and_then(|kind| self.files.about_file(kind, id, change.actor.as_ref())));
    }

    fn deleted(&mut self, path: &Path, change: &Change) {
        let actor = change.actor.as_ref();
        let directory = change.mask & mask::ON_DIRECTORY != 0;
        let known = self.files.coverage.index.id_at(path);
        let id = change.file.or(known);
        if let Some(id) = id {
            self.writes.finish(&mut self.files, id);
        }
        self.name_creator(path, None);
        let by_file = || {
            Some(Finding {
                path: path.to_owned(),
                ..self.files.about_file(Kind::Deleted, id?, actor)?
            })
        };
        let sha256_before = self.writes.last_hash(&self.files.coverage, id, path);
        let finding = self.files.about_path(Kind::Deleted, path, actor).or_else(by_file);
        self.files.report(finding.map(|finding| Finding { directory, sha256_before, ..finding }));
        moves::left(&mut self.files.coverage, path, directory);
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
        let has_successor = id_at(from).is_some_and(|there| Some(there) != moved);
        let replaces = displaced.zip(to).is_some_and(|(id, to)| self.was_replaced(id, to));
        for id in moved.iter().chain(&displaced) {
            self.writes.finish(&mut self.files, *id);
        }
        if let Some(from) = from {
            self.name_creator(from, None);
        }
        let mut finding = self.about_rename(from, to, moved, replaces, change);
        let sha256_before = displaced
            .filter(|id| Some(*id) != moved)
            .and_then(|id| self.writes.last_hash(&self.files.coverage, Some(id), to?));

        self.move_marks(from, to, moved, change);
        if has_successor && let Some(from) = from {
            self.mark_new(from, directory);
        }
        if let Some(finding) = &mut finding
            && !directory
            && matches!(finding.kind, Kind::Replaced | Kind::MovedTo)
        {
            let there = to.and_then(|to| self.files.coverage.index.id_at(to));
            finding.sha256 =
                there.and_then(|id| self.files.read_again(id)).and_then(|(_, now)| now.hash());
            finding.sha256_before = sha256_before;
        }
        self.files.report(finding.map(|finding| Finding { directory, ..finding }));
    }

    /// A finding by the new name if a rule covers that, and else by the old.
    fn about_rename(
        &self,
        from: Option<&Path>,
        to: Option<&Path>,
        moved: Option<FileId>,
        replaces: bool,
        change: &Change,
    ) -> Option<Finding> {
        let actor = change.actor.as_ref();
        let about = |kind, path: Option<&Path>| self.files.about_path(kind, path?, actor);
        if let Some(arrived) = about(if replaces { Kind::Replaced } else { Kind::MovedTo }, to) {
            return Some(Finding { path_before: from.map(Path::to_owned), ..arrived });
        }
        let kind = if to.is_some() { Kind::MovedTo } else { Kind::MovedFrom };
        let may_be_a_way = change.mask & mask::ON_DIRECTORY != 0
            || moved.is_none_or(|id| self.files.coverage.index.get(id).is_none());
        let about_way = |path: Option<&Path>| {
            if may_be_a_way { self.files.about_way(kind, path?, actor) } else { None }
        };
        let finding = about(kind, from)
            .or_else(|| self.files.about_file(kind, moved?, actor))
            .or_else(|| about_way(from))
            .or_else(|| about_way(to))?;
        if from.is_none() {
            return Some(finding);
        }
        // The name that the rule knows comes first: it is the one that users search by.
        let kind = if finding.kind == kind { Kind::MovedFrom } else { finding.kind };
        Some(Finding { kind, path_after: to.map(Path::to_owned), ..finding })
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
        let leaves_its_rules =
            !directory && self.files.leaves_its_rules(moved, to, change.actor.as_ref());
        if leaves_its_rules {
            carried.bindings.clear();
        }
        // First the marks that its new place needs, so that none is taken off in between.
        self.mark_new(to, directory);
        let coverage = &mut self.files.coverage;
        if self.files.hurrying && !directory {
            coverage.tree.unignore_file(to);
        }
        if let Some(from) = from {
            moves::follow(coverage, from, to, carried);
        }
        if leaves_its_rules && let Some(id) = moved {
            if let Some(node) = coverage.index.get_mut(id) {
                node.bindings = coverage.needs.bindings_at(&to.into()).into();
            }
            coverage.publish(id);
        }
    }

    /// Whether a rename to the known file's path has replaced a file. A scan may have come between the
    /// rename and its event, and then the known file is the renamed one.
    fn was_replaced(&mut self, known: FileId, path: &Path) -> bool {
        let there = self.files.coverage.tree.find(path);
        self.files.coverage.index.get(known).is_none_or(|node| {
            node.replaced_another
                || !there.is_ok_and(|it| it.target.id == known && node.identity.fits(it.identity))
        })
    }

    /// Marks what was left in a hurry. If events were `lost`, it also reports what differs from the
    /// last look, with no process.
    pub fn catch_up(&mut self, lost: bool) {
        self.is_behind = false;
        let known =
            if lost { self.files.coverage.index.subtree(Path::new("/")) } else { Vec::new() };
        for (path, id) in known {
            let there = self.files.coverage.tree.find(&path).ok().filter(|it| it.target.id == id);
            let Some(node) = self.files.coverage.index.get(id) else { continue };
            let directory = node.is_directory();
            match there {
                None => {
                    let finding = self.files.about_path(Kind::Deleted, &path, None);
                    self.files.report(finding.map(|finding| Finding { directory, ..finding }));
                    self.files.coverage.vacate(&path);
                }
                Some(there)
                    if !directory
                        && !node.content.is_untouched(&Content::unread(&there.attributes)) =>
                {
                    self.writes.take(&mut self.files, mask::CLOSE_WRITE, id, None)
                }
                Some(_) => {}
            }
        }
        let new = scan::under(&mut self.files.coverage, Path::new("/"));
        if lost {
            new.iter().for_each(|path| self.files.report_found(path, None));
        }
    }
}
