//! Makes one finding for each changed file of a new version of a ConfigMap or a Secret.
//!
//! The kubelet writes all files into a new directory, points the link `..data` at that, and deletes the
//! old directory.

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
};

use sensor_text::paths::is_version;

use super::findings::WatchedFiles;
use crate::{
    enforcement::coverage::Tree,
    reporting::incident::{Finding, Kind},
};

/// The top of the volume, and the path within the version.
fn split(real: &Path) -> Option<(&Path, &Path)> {
    let version = real.ancestors().find(|it| it.file_name().is_some_and(is_version))?;
    Some((version.parent()?, real.strip_prefix(version).ok()?))
}

/// The real path of the file that has taken the place of a deleted one, with their volume.
fn successor(tree: &impl Tree, finding: &Finding) -> Option<(PathBuf, PathBuf)> {
    if finding.kind != Kind::Deleted || finding.directory {
        return None;
    }
    let real = finding.real_path.as_deref()?;
    let (volume, name) = split(real).filter(|(_, name)| !name.as_os_str().is_empty())?;
    let current = tree.link_target(&tree.peek(&volume.join("..data"))?.0).ok()?;
    Some((volume.join(current).join(name), volume.to_owned())).filter(|(new, _)| new != real)
}

pub fn merge(files: &mut WatchedFiles<impl Tree>, findings: &mut Vec<Finding>) {
    let mut successors = HashSet::new();
    let mut volumes = HashSet::new();
    findings.retain_mut(|finding| {
        let Some((new, volume)) = successor(&files.coverage.tree, finding) else { return true };
        let Some(after) = files.look_at(&new) else { return true };
        successors.insert(new);
        volumes.insert(volume);
        let is_same = after.sha256.is_some() && finding.before.as_ref() == Some(&after);
        finding.kind = Kind::Replaced;
        finding.after = Some(after);
        finding.real_path = None;
        !is_same
    });
    findings.retain(|finding| {
        let Some(real) = finding.real_path.as_deref() else { return true };
        let is_link = real.ends_with("..data") || real.ends_with("..data_tmp");
        let is_means = (finding.directory || is_link)
            && split(real).is_some_and(|(volume, _)| volumes.contains(volume));
        !is_means && !successors.contains(real)
    });
}
