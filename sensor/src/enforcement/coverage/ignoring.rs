//! Ignore marks, which spare the opens that no rule cares for a trip to the sensor.
//!
//! The kernel drops them with the inode's cache entry. Losing one costs time, never coverage.

use std::{
    os::fd::{AsFd as _, OwnedFd},
    path::{Path, PathBuf},
};

use rustix::fs::FileType;
use sensor_kernel::{fanotify::mask, file, root};

use super::{
    disk::Disk,
    marking::Coverage,
    tree::{Found, Tree as _},
};
use crate::enforcement::guard::MAX_FILES;

/// How old a directory on a volume must be before it is ignored: by then every other workload on that
/// volume has marked it, if it needs to.
const SETTLED_NANOSECONDS: i64 = 2_000_000_000;
/// The most directories of an image that are ignored ahead of their first use.
const MAX_WALKED: usize = 20_000;

/// A walk that ignores an image's directories, in the watcher's idle time.
pub struct ImageWalk {
    ahead: Vec<PathBuf>,
    seen: usize,
}

impl Default for ImageWalk {
    fn default() -> Self {
        Self { ahead: vec!["/".into()], seen: 1 }
    }
}

impl ImageWalk {
    pub fn has_work(&self, disk: &Disk) -> bool {
        disk.gates_own_overlay && !self.ahead.is_empty()
    }

    pub fn step(&mut self, coverage: &mut Coverage<Disk>, now: i64) {
        if !coverage.tree.gates_own_overlay {
            return;
        }
        let Some(path) = self.ahead.pop() else { return };
        let Some(found) = ignore_directory(coverage, &path, now) else { return };
        if !coverage.tree.is_on_own_overlay(found.attributes.inode) {
            return;
        }
        let entries = root::entries(found.file.as_fd()).into_iter().flatten().take(MAX_FILES);
        for entry in
            entries.filter(|it| it.kind == FileType::Directory).take(MAX_WALKED - self.seen)
        {
            self.seen += 1;
            self.ahead.push(path.join(entry.name));
        }
    }
}

/// Lets opens in a directory pass the mount-wide marks, if it has marks of its own or needs none. `now` is in
/// nanoseconds since the epoch.
pub fn ignore_directory(
    coverage: &mut Coverage<Disk>,
    path: &Path,
    now: i64,
) -> Option<Found<OwnedFd>> {
    let found = coverage.tree.find(path).ok()?;
    let is_marked =
        coverage.index.id_at(path) == Some(found.target.id) && coverage.follows_entries_of(path);
    let born = found.attributes.born.unwrap_or(found.attributes.changed);
    let is_settled =
        coverage.tree.is_on_own_overlay(found.attributes.inode) || born + SETTLED_NANOSECONDS < now;
    let is_safe = is_settled && coverage.out_of_sight.is_empty() && !found.is_virtual;
    if is_safe && (is_marked || !coverage.needs.reach(path).relevant) {
        let _ = coverage.tree.marks.mount_gate.ignore_files_of(mask::OPEN_PERM, found.file.as_fd());
        coverage.tree.ignore_closes_in(&found.file);
    }
    Some(found)
}

/// Stops hearing of a file of the image that merely lies beside a guarded one. On a volume another
/// workload might care for it.
pub fn ignore_file(coverage: &mut Coverage<Disk>, file: OwnedFd) {
    let Ok(found) = coverage.tree.identify(file) else { return };
    let path = file::opened_path(found.file.as_fd(), &found.attributes);
    if coverage.tree.is_on_own_overlay(found.attributes.inode)
        && coverage.guard.provenance.of_time(found.attributes.changed).is_untouched()
        && coverage.index.get(found.target.id).is_none()
        && path.is_some_and(|path| !coverage.needs.covers(&path))
    {
        coverage.tree.has_ignored_files = true;
        coverage.tree.marks.ignore_file(coverage.needs.for_opens(), found.file.as_fd());
    }
}
