//! Follows entries as they are created, renamed and deleted: keeps the marks current, and reports.

use std::{
    collections::HashSet,
    os::fd::AsFd as _,
    path::{Path, PathBuf},
    sync::Arc,
};

use rustix::fs::FileType;
use smallvec::SmallVec;

use super::{Change, Entry, Keeper, content::Content, coverage::Coverage};
use crate::{
    incident::{Actor, Finding, Kind},
    kernel::{
        fanotify::mask,
        file::{self, FileId},
    },
    watch::marks::Wants,
};

impl Keeper {
    /// The real paths of an entry: several if its directory is mounted in several places.
    fn paths_of(&self, entry: Option<&Entry>) -> SmallVec<[PathBuf; 1]> {
        let Some(Entry { directory, name }) = entry else { return SmallVec::new() };
        let directories =
            self.coverage.nodes.get(directory).into_iter().flat_map(|node| &node.paths);
        directories
            .map(|path| if name == "." { path.to_path_buf() } else { path.join(name) })
            .collect()
    }

    pub(super) fn changed(&mut self, change: &Change) {
        let has = |bits| change.mask & bits != 0;
        let paths = self.paths_of(change.entry.as_ref());
        let named = paths.iter().filter_map(|path| self.coverage.paths.get(path)).copied();
        named.chain(change.file).for_each(|id| self.pending.acquit(id));
        let was_deaf = has(mask::CREATE | mask::RENAME)
            && change.entry.as_ref().is_some_and(|entry| self.coverage.stir(entry.directory));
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
        // Events that were merged have lost their order. This one is the likeliest.
        if has(mask::CREATE) {
            paths.iter().for_each(|path| self.created(path, change));
            // What was written before the directory listened is taken to be its maker's.
            let new = paths
                .iter()
                .filter_map(|path| self.coverage.nodes.get(self.coverage.paths.get(path)?));
            let written = new.filter(|node| {
                was_deaf && !node.is_directory() && node.content.size > 0 && node.content.links == 1
            });
            if let Some(id) = written.map(|node| node.spot.id).next() {
                self.written(mask::MODIFY, id, change.actor.as_ref());
            }
        }
        if has(mask::MODIFY | mask::CLOSE_WRITE | mask::ATTRIB) {
            self.touched(&paths, change);
        }
        if has(mask::DELETE) {
            paths.iter().for_each(|path| self.deleted(path, change));
        }
        if let Some(id) = change.file.filter(|_| has(mask::DELETE_SELF)) {
            self.file_ended(id);
        }
    }

    /// Marks what has appeared at a path. In a storm, files are left for later.
    fn take_in(&mut self, path: &Path, directory: bool) -> Vec<Arc<Path>> {
        let put_off = !directory && self.hurrying;
        self.hurried |= put_off;
        if !put_off && self.coverage.concerns(path, FileType::Unknown) {
            self.coverage.scan(path)
        } else {
            Vec::new()
        }
    }

    fn created(&mut self, path: &Path, change: &Change) {
        let (actor, directory) = (change.actor.as_ref(), change.mask & mask::ON_DIRECTORY != 0);
        let new = self.take_in(path, directory);
        self.pending.witness(path);
        for inside in
            new.into_iter().filter(|new| directory && **new != *path && new.starts_with(path))
        {
            self.pending.await_witness(inside);
        }
        let Some(mut finding) = self.about_path(Kind::Created, path, actor) else { return };
        finding.directory = directory;
        let root = &self.coverage.root;
        let look = || file::attributes(root.open(path).ok()?.as_fd()).ok();
        let plain = directory || finding.kind != Kind::Created || self.hurrying;
        match (!plain).then(look).flatten() {
            Some(link) if link.kind == FileType::Symlink => {
                let target = root.resolve(path).and_then(|target| file::attributes(target.as_fd()));
                finding.directory = target.is_ok_and(|target| target.kind == FileType::Directory);
                finding.kind = Kind::Symlinked;
            }
            // A file that is linked just after it was created has two links too, but was opened.
            Some(file)
                if file.links > 1 && change.mask & (mask::MODIFY | mask::CLOSE_WRITE) == 0 =>
            {
                let known =
                    self.coverage.paths.get(path).and_then(|id| self.coverage.nodes.get(id));
                finding.path_before = known
                    .and_then(|node| node.paths.iter().find(|other| ***other != *path))
                    .map(|other| other.to_path_buf());
                finding.kind = Kind::Linked;
            }
            _ => {}
        }
        self.report(Some(finding));
    }

    /// Notes that an entry has left a path.
    fn left(&mut self, path: &Path, directory: bool) {
        let coverage = &mut self.coverage;
        let plain_file = coverage.paths.contains_key(path) && !directory;
        coverage.vacate(path);
        let was_link = !plain_file && coverage.aliases.forget_links(path);
        if was_link {
            coverage.publish_aliases();
        }
        if directory || was_link {
            coverage.await_directory(path);
        }
    }

    fn deleted(&mut self, path: &Path, change: &Change) {
        let (actor, directory) = (change.actor.as_ref(), change.mask & mask::ON_DIRECTORY != 0);
        let known = self.coverage.paths.get(path).copied();
        let id = change.file.or(known);
        id.inspect(|id| self.settle(*id));
        self.report_unwitnessed(path, None);
        let by_file = || {
            Some(Finding { path: path.to_owned(), ..self.about_file(Kind::Deleted, id?, actor)? })
        };
        let sha256_before = self.pending.last_hash(id, path, &self.coverage);
        let finding = self.about_path(Kind::Deleted, path, actor).or_else(by_file);
        self.report(finding.map(|finding| Finding { directory, sha256_before, ..finding }));
        self.left(path, directory);
        // Its successor may be here already, and was taken for it; or the events were merged.
        if change.mask & mask::CREATE != 0 || (known.is_some() && known != id) {
            self.take_in(path, directory);
        }
    }

    fn renamed(&mut self, from: Option<&Path>, to: Option<&Path>, change: &Change) {
        let (actor, directory) = (change.actor.as_ref(), change.mask & mask::ON_DIRECTORY != 0);
        let id_at = |path: Option<&Path>| self.coverage.paths.get(path?).copied();
        let (moved, displaced) = (change.file.or(id_at(from)), id_at(to).filter(|_| !directory));
        let overtaken = id_at(from).is_some_and(|there| Some(there) != moved);
        let replaces = displaced.zip(to).is_some_and(|(id, to)| self.was_replaced(id, to));
        for id in moved.iter().chain(&displaced) {
            self.settle(*id);
        }
        from.inspect(|from| self.report_unwitnessed(from, None));

        let about = |kind, path: Option<&Path>| self.about_path(kind, path?, actor);
        let about_way = |kind, path: Option<&Path>| {
            self.about_way(kind, path?, actor).filter(|_| {
                directory || moved.is_none_or(|id| !self.coverage.nodes.contains_key(&id))
            })
        };
        let arrived = about(if replaces { Kind::Replaced } else { Kind::MovedTo }, to);
        let kind = if to.is_some() { Kind::MovedTo } else { Kind::MovedFrom };
        let departed = || {
            let finding = (about(kind, from).or_else(|| self.about_file(kind, moved?, actor)))
                .or_else(|| about_way(kind, from).or_else(|| about_way(kind, to)))?;
            // The name that the rule knows comes first: it is the one that users search by.
            Some(match from {
                Some(_) => Finding {
                    kind: if finding.kind == kind { Kind::MovedFrom } else { finding.kind },
                    path_after: to.map(Path::to_owned),
                    ..finding
                },
                None => finding,
            })
        };
        let mut finding = arrived
            .map(|finding| Finding { path_before: from.map(Path::to_owned), ..finding })
            .or_else(departed);
        let sha256_before = displaced
            .filter(|id| Some(*id) != moved)
            .and_then(|id| self.pending.last_hash(Some(id), to?, &self.coverage));

        let carried = from.map(|from| self.coverage.subtree(from)).unwrap_or_default();
        let inherited = from
            .filter(|_| !directory)
            .map(|from| self.coverage.bindings_at(&from.into()))
            .unwrap_or_default();
        for path in from.iter().chain(&to) {
            self.left(path, directory);
        }
        if let Some(to) = to {
            let released = !directory && self.releases(moved, to, actor);
            // First the marks that its new place needs, so that none is taken off in between.
            self.take_in(to, directory);
            if self.hurrying && !directory {
                self.coverage.heed(to);
            }
            if let Some(from) = from {
                self.follow_move(
                    from,
                    to,
                    carried,
                    if released { Vec::new() } else { inherited },
                    moved,
                );
            }
            if let Some(id) = moved.filter(|_| released) {
                let fresh = self.coverage.bindings_at(&to.into());
                self.coverage.nodes.entry(id).and_modify(|node| node.bindings = fresh.into());
                self.coverage.publish(id);
            }
        }
        if let Some(from) = from.filter(|_| overtaken) {
            self.take_in(from, directory);
        }
        if let Some(finding) = finding
            .as_mut()
            .filter(|finding| !directory && matches!(finding.kind, Kind::Replaced | Kind::MovedTo))
        {
            let now = to.and_then(|to| self.coverage.paths.get(to).copied());
            finding.sha256 =
                now.and_then(|id| self.refresh(id)).and_then(|(_, now)| Content::hash(&now));
            finding.sha256_before = sha256_before;
        }
        self.report(finding.map(|finding| Finding { directory, ..finding }));
    }

    /// Whether a rename to the known file's path has replaced a file. A scan may have come between the
    /// rename and its event, and then the known file is the renamed one.
    fn was_replaced(&mut self, known: FileId, path: &Path) -> bool {
        let there = self.coverage.root.open(path).and_then(|fd| self.coverage.identify(fd));
        self.coverage.nodes.get(&known).is_none_or(|node| {
            node.ousted_another
                || !there.is_ok_and(|it| it.spot.id == known && node.identity.fits(it.identity))
        })
    }

    /// Whether a file that was renamed to `to` leaves its old rules behind: only for another
    /// blocking rule, and only if the renamer could have copied it anyway. So a temporary file can
    /// be put in place, and a secret cannot be moved under a laxer rule.
    fn releases(&self, moved: Option<FileId>, to: &Path, actor: Option<&Actor>) -> bool {
        let Coverage { plan, aliases, nodes, .. } = &self.coverage;
        let (Some(actor), Some(node)) = (actor, moved.and_then(|id| nodes.get(&id))) else {
            return false;
        };
        let allowed = |name| {
            plan.ruling([name]).is_none_or(|(ruling, _)| {
                !ruling.rule().behavior.blocks()
                    || ruling
                        .applications()
                        .any(|listed| self.executables.is(&actor.process.program, listed))
            })
        };
        plan.ruling(aliases.bindings(plan, to))
            .is_some_and(|(ruling, _)| ruling.rule().behavior.blocks())
            && (actor.workload.is_none()
                || (self.is_own(actor) && node.names().into_iter().all(allowed)))
    }

    /// Keeps sight of the guarded files that a rename has carried off.
    fn follow_move(
        &mut self,
        from: &Path,
        to: &Path,
        carried: Vec<(Arc<Path>, FileId)>,
        inherited: Vec<super::Binding>,
        moved: Option<FileId>,
    ) {
        let coverage = &mut self.coverage;
        let marked: HashSet<_> = carried.iter().map(|(_, id)| *id).collect();
        let mut arrive = |path: Arc<Path>, id: Option<FileId>, bindings: Vec<_>| {
            let found = coverage.root.open(&path).and_then(|fd| coverage.identify(fd));
            let Some(found) = found.ok().filter(|found| id.is_none_or(|id| id == found.spot.id))
            else {
                return;
            };
            match found.attributes.kind {
                FileType::Directory if marked.contains(&found.spot.id) => {
                    coverage.scrub(&found, Wants::ENTRIES | Wants::WRITES | coverage.lane())
                }
                FileType::RegularFile
                    if !bindings.is_empty() || coverage.nodes.contains_key(&found.spot.id) =>
                {
                    coverage.track(&found, Some(&path), bindings);
                }
                _ => {}
            }
        };
        arrive(to.into(), moved, inherited);
        for (path, id) in carried.into_iter().filter(|(path, _)| **path != *from) {
            arrive(to.join(path.strip_prefix(from).unwrap_or(&path)).into(), Some(id), Vec::new());
        }
    }
}
