//! Makes the finding of a rename.

use std::{path::Path, sync::Arc};

use sensor_kernel::{fanotify::mask, file::FileId};

use super::findings::{WatchedFiles, either};
use crate::{
    enforcement::{coverage::Tree, inbox::Change},
    reporting::incident::{Finding, Kind},
};

/// A finding by the new name if a rule covers that, and else by the old.
pub fn finding(
    files: &WatchedFiles<impl Tree>,
    from: Option<&Path>,
    to: Option<&Path>,
    moved: Option<FileId>,
    replaces: bool,
    change: &Change,
) -> Option<Finding> {
    let kind = if replaces { Kind::Replaced } else { Kind::MovedTo };
    let arrived = to.and_then(|to| files.about_path(kind, to, change.actor.as_ref()));
    let arrived = arrived.map(|it| Finding { path_before: from.map(Path::to_owned), ..it });
    either(arrived, || about_departure(files, from, to, moved, change))
}

fn about_departure(
    files: &WatchedFiles<impl Tree>,
    from: Option<&Path>,
    to: Option<&Path>,
    moved: Option<FileId>,
    change: &Change,
) -> Option<Finding> {
    let actor = change.actor.as_ref();
    let kind = if to.is_some() { Kind::MovedTo } else { Kind::MovedFrom };
    let is_directory = change.mask & mask::ON_DIRECTORY != 0;
    let may_be_a_way =
        is_directory || moved.is_none_or(|id| files.coverage.index.get(id).is_none());
    let about_way = |path: Option<&Path>| {
        if may_be_a_way { files.about_way(kind, path?, actor) } else { None }
    };
    let by_path = from.and_then(|from| files.about_entry(kind, from, is_directory, actor));
    let by_file = either(by_path, || files.about_file(kind, moved?, actor));
    let finding = either(by_file, || either(about_way(from), || about_way(to)))?;
    if to.is_some() && finding.real_path.as_deref() == to {
        return Some(Finding { path_before: from.map(Path::to_owned), ..finding });
    } else if from.is_none() {
        return Some(Finding { real_path: None, ..finding });
    }
    // The name that the rule knows comes first: it is the one that users search by.
    let kind = if finding.kind == kind { Kind::MovedFrom } else { finding.kind };
    Some(Finding {
        kind,
        path_after: to.map(Path::to_owned),
        real_path: from.map(Arc::from),
        ..finding
    })
}

/// Whether the file that is known at a rename's new path is the renamed one. It is if a scan has come
/// between the rename and its event.
pub fn is_renamed_one(
    files: &mut WatchedFiles<impl Tree>,
    known: FileId,
    path: &Path,
    rename: &Change,
) -> bool {
    let there = files.coverage.tree.find(path);
    files.coverage.index.get(known).is_some_and(|node| {
        rename.file == Some(known)
            || there.is_ok_and(|it| it.target.id == known && node.identity.fits(it.identity))
    })
}
