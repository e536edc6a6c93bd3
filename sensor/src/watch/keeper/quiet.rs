//! Ignore marks, which spare the opens that no rule cares for a trip to the sensor.
//!
//! The kernel drops them with the inode's cache entry. Losing one costs time, never coverage.

use std::{
    os::fd::{AsFd as _, OwnedFd},
    path::{Path, PathBuf},
};

use rustix::fs::FileType;

use super::{coverage::Coverage, node::Found};
use crate::kernel::{fanotify::mask, file, root, system};

/// How old a directory on a volume must be before the net lets go of it: by then every other
/// workload on that volume has marked it, if it needs to.
const SETTLED_NANOSECONDS: i64 = 2_000_000_000;
/// The most directories of an image that are let out of the net ahead of their first use.
const MAX_TOUR: usize = 20_000;

/// A walk over the image, in the keeper's idle time.
#[derive(Default)]
pub struct Tour {
    ahead: Vec<PathBuf>,
    seen: usize,
    /// Some file has an ignore mark, which must come off if a rule comes to cover it.
    pub has_overlooked: bool,
}

impl Tour {
    pub fn begin(&mut self) {
        if self.seen == 0 {
            (self.ahead, self.seen) = (vec!["/".into()], 1);
        }
    }
}

impl Coverage {
    pub fn has_quietening_to_do(&self) -> bool {
        !self.tour.ahead.is_empty()
    }

    pub fn quieten_next(&mut self) {
        let Some(path) = self.tour.ahead.pop() else { return };
        let Some(found) =
            self.quieten(&path).filter(|found| self.is_own_overlay(found.attributes.inode))
        else {
            return;
        };
        let entries = root::entries(found.fd.as_fd()).into_iter().flatten().take(super::MAX_FILES);
        for entry in entries
            .filter(|entry| entry.kind == FileType::Directory)
            .take(MAX_TOUR - self.tour.seen)
        {
            self.tour.seen += 1;
            self.tour.ahead.push(path.join(entry.name));
        }
    }

    /// Lets opens in a directory pass the nets, if it has marks of its own or needs none.
    pub fn quieten(&mut self, path: &Path) -> Option<Found> {
        let found = self.root.open(path).and_then(|fd| self.identify(fd)).ok()?;
        let marked = self.paths.get(path) == Some(&found.spot.id);
        let born = found.attributes.born.unwrap_or(found.attributes.changed);
        let settled = self.is_own_overlay(found.attributes.inode)
            || born + SETTLED_NANOSECONDS < system::wall_now();
        let wanted = settled && self.strays.is_empty() && !found.file_system.is_virtual();
        if wanted && (marked || !self.aliases.reach(&self.plan, path).relevant) {
            // Without ignore marks, as before Linux 6.0, the nets only cost more.
            let _ = self.watch.marks.net.ignore_files_of(mask::OPEN_PERM, found.fd.as_fd());
            let _ = self.watch.marks.closes.ignore_files_of(mask::CLOSE_WRITE, found.fd.as_fd());
        }
        Some(found)
    }

    /// Hears again of a file that may have been overlooked under another name.
    pub fn heed(&self, path: &Path) {
        if self.tour.has_overlooked
            && let Ok(file) = self.root.open(path)
        {
            self.watch.marks.heed(file.as_fd());
        }
    }

    /// Stops hearing of a file of the image that merely lies beside a guarded one. On a volume
    /// another workload might care for it.
    pub fn overlook(&mut self, file: OwnedFd) {
        let Ok(found) = self.identify(file) else { return };
        let path = file::opened_path(found.fd.as_fd(), &found.attributes);
        if self.is_own_overlay(found.attributes.inode)
            && found.attributes.changed < self.guard.workload.started
            && !self.nodes.contains_key(&found.spot.id)
            && path.is_some_and(|path| self.aliases.bindings(&self.plan, &path).is_empty())
        {
            self.tour.has_overlooked = true;
            self.watch.marks.overlook(self.lane(), found.fd.as_fd());
        }
    }
}
