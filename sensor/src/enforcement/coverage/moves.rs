//! Keeps sight of files and directories that leave a path.

use std::{collections::HashSet, path::Path, sync::Arc};

use rustix::fs::FileType;
use sensor_kernel::file::FileId;
use sensor_text::paths::is_version;

use super::{
    marking::Coverage,
    needs::Needs,
    node::Binding,
    tree::{Found, Tree},
};
use crate::enforcement::marks::Wants;

/// Notes that an entry has left a path.
pub fn left(coverage: &mut Coverage<impl Tree>, path: &Path, is_directory: bool) {
    let was_file = coverage.index.id_at(path).is_some() && !is_directory;
    coverage.vacate(path);
    let was_link = !was_file && Arc::make_mut(&mut coverage.needs.aliases).forget_links(path);
    if was_link {
        coverage.publish_aliases();
        drop_names_of_lost_links(coverage);
    }
    // A blocking rule names it, and its successor may come at any moment.
    if (is_directory || was_link) && coverage.needs.leads_to_blocking(path) {
        coverage.mark_mount_above(path);
    }
}

/// A symlink's old target no longer goes by the link's name. Under a blocking rule it does, or whoever
/// may delete the link could free the file. So does a file in an old version of a volume, whose end tells
/// of the new version.
fn drop_names_of_lost_links(coverage: &mut Coverage<impl Tree>) {
    let is_lost = |needs: &Needs, old: &Binding| {
        old.origin != old.name.path
            && needs.blocking_layers([&old.name]).next().is_none()
            && !old.origin.iter().any(is_version)
            && !needs.bindings_at(&old.origin).iter().any(|now| now.name.path == old.name.path)
    };
    for id in
        coverage.index.ids_where(|node| node.bindings.iter().any(|it| is_lost(&coverage.needs, it)))
    {
        let Some(node) = coverage.index.get_mut(id) else { continue };
        node.bindings.retain(|old| !is_lost(&coverage.needs, old));
        for binding in
            Vec::from_iter(node.paths.iter().flat_map(|path| coverage.needs.bindings_at(path)))
        {
            node.bind(binding, &coverage.needs.plan);
        }
        coverage.trim_marks(id, None);
        coverage.publish(id);
    }
}

/// What a rename has taken from its old path.
pub struct Carried {
    /// The renamed file or directory, if that is known.
    pub id: Option<FileId>,
    /// The marked paths at and under the old path.
    pub marked: Vec<(Arc<Path>, FileId)>,
    /// The bindings that a renamed file takes along.
    pub bindings: Vec<Binding>,
}

/// Finds what a rename has carried off at its new place.
pub fn follow<T: Tree>(coverage: &mut Coverage<T>, from: &Path, to: &Path, carried: Carried) {
    let was_marked: HashSet<_> = carried.marked.iter().map(|(_, id)| *id).collect();
    let mut arrive = |path: Arc<Path>, id: Option<FileId>, bindings: Vec<Binding>| {
        let Ok(found) = coverage.tree.find(&path) else { return };
        let is_known = coverage.index.get(found.target.id).is_some();
        match found.attributes.kind {
            _ if id.is_some_and(|id| id != found.target.id) => {}
            FileType::Directory if was_marked.contains(&found.target.id) && !is_known => {
                unmark_forgotten(coverage, &found)
            }
            FileType::RegularFile if is_known || !bindings.is_empty() => {
                coverage.track(&found, Some(&path), bindings);
            }
            _ => {}
        }
    };
    arrive(to.into(), carried.id, carried.bindings);
    for (path, id) in carried.marked.into_iter().filter(|(path, _)| **path != *from) {
        arrive(to.join(path.strip_prefix(from).unwrap_or(&path)).into(), Some(id), Vec::new());
    }
}

/// Takes the marks off a directory that was forgotten as it moved. Only what is claimed can come off.
fn unmark_forgotten<T: Tree>(coverage: &mut Coverage<T>, directory: &Found<T::File>) {
    let had = Wants::ENTRIES | Wants::ATTRIBUTES | Wants::WRITES | coverage.needs.for_opens();
    let _ = coverage.tree.mark(directory.target, had, &directory.file);
    coverage.tree.unmark(directory.target, Wants::empty(), &[&directory.file]);
}

/// Has a file with several paths under one rule go by the one that was just used.
pub fn prefer_name(coverage: &mut Coverage<impl Tree>, id: FileId, path: &Path) {
    let Some(node) = coverage.index.get_mut(id).filter(|node| node.paths.len() > 1) else { return };
    for binding in coverage.needs.bindings_at(&path.into()) {
        if let Some(at) = node.binding_under_same_rule(&binding, &coverage.needs.plan)
            && let Some(known) = node.bindings.get_mut(at)
        {
            *known = binding;
        }
    }
}
