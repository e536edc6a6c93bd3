//! Makes findings of changed attributes, with what they were before.

use std::path::{Path, PathBuf};

use sensor_kernel::{fanotify::mask, file::FileId};

use super::{
    findings::{WatchedFiles, is_predefined},
    meaning,
};
use crate::{
    enforcement::{
        coverage::{Coverage, Tree},
        inbox::Change,
    },
    reporting::incident::{FileState, Finding, Kind},
};

/// Before and after.
type States = [Option<Box<FileState>>; 2];

/// Reads a node's permissions again. They have no earlier state if they were last read after the change.
fn renew(coverage: &mut Coverage<impl Tree>, id: FileId) -> Option<States> {
    let Some((file, now)) = coverage.open(id) else {
        // It has been renamed since, and they are read when it is found again.
        coverage.index.get_mut(id)?.permissions_seen = None;
        return None;
    };
    let permissions = coverage.tree.permissions(&file, &now);
    let node = coverage.index.get_mut(id)?;
    let knows_before =
        node.permissions_seen != Some(now.changed) || node.permissions != permissions;
    let brief = |state: FileState| Box::new(FileState { sha256: None, text: None, ..state });
    let before = knows_before.then(|| brief(node.state()));
    node.permissions = permissions;
    node.permissions_seen = Some(now.changed);
    Some([before, Some(brief(node.state()))])
}

fn renew_link(coverage: &mut Coverage<impl Tree>, path: &Path) -> Option<States> {
    let (file, now) = coverage.tree.peek(path)?;
    let permissions = coverage.tree.permissions(&file, &now);
    let link = coverage.links.get_mut(path)?;
    let before = (link.permissions != permissions).then(|| link.state().into());
    link.permissions = permissions;
    Some([before, Some(link.state().into())])
}

/// Of a marked file. True if its time of modification has moved, which may hide a write.
pub fn of_file(files: &mut WatchedFiles<impl Tree>, id: FileId, change: &Change) -> bool {
    let now = files.coverage.open(id).map(|(_, attributes)| attributes);
    let Some(node) = files.coverage.index.get_mut(id) else { return false };
    let content = &mut node.content;
    let kind =
        meaning::of_attributes(change.entry.is_some(), content.links, now.map(|it| it.links));
    let has_moved = now.is_some_and(|now| now.modified != content.modified);
    if let Some(now) = now {
        content.links = now.links;
        content.modified = now.modified;
    }
    let finding = kind.and_then(|kind| files.about_file(kind, id, change.actor.as_ref()));
    if kind == Some(Kind::Attribute) {
        let [before, after] = renew(&mut files.coverage, id).unwrap_or_default();
        files.report(finding.map(|finding| Finding { before, after, ..finding }));
    } else {
        // The new link is elsewhere.
        files.report(finding.map(|finding| Finding { real_path: None, ..finding }));
    }
    has_moved
}

/// Of a directory, a symlink or a file that is not marked.
pub fn of_other(files: &mut WatchedFiles<impl Tree>, paths: &[PathBuf], change: &Change) {
    let actor = change.actor.as_ref();
    let directory = change.mask & mask::ON_DIRECTORY != 0;
    let finding =
        paths.iter().find_map(|path| files.about_entry(Kind::Attribute, path, directory, actor));
    let coverage = &mut files.coverage;
    let states = paths.iter().find_map(|path| match coverage.index.id_at(path) {
        Some(id) => renew(coverage, id),
        None => renew_link(coverage, path),
    });
    let [before, after] = states.unwrap_or_default();
    // Each tool that unpacks a program sets the times of a directory such as /usr/local/bin.
    let has_changed = before.is_some() && before != after;
    let is_noise = |it: &Finding| directory && is_predefined(it) && !has_changed;
    let finding = finding.filter(|it| !is_noise(it));
    files.report(finding.map(|finding| Finding { directory, before, after, ..finding }));
}
