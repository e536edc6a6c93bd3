//! What a workload's files were like before a change, and what differs from that after events were lost.

use std::{os::fd::AsFd as _, path::Path, sync::Arc};

use super::{
    Keeper,
    content::{Content, MAX_HASHED},
    coverage::Coverage,
};
use crate::{
    incident::{Finding, Kind},
    kernel::file::FileId,
};

/// How much is hashed before the workload may start, so that its first change has a "before"…
const BASELINE_AT_ONCE: u64 = 1 << 20;
/// …and how much in all, when the keeper is idle.
const BASELINE_IN_ALL: u64 = 256 << 20;
/// What opening a file costs, in those budgets.
const BASELINE_PER_FILE: u64 = 16 << 10;

impl Keeper {
    /// Hashes the newly marked files that a rule names alone or that the user's rules cover. Every
    /// container has the same thousand binaries, and hashing those would slow each start.
    pub(super) fn take_baselines(&mut self, new: &[Arc<Path>]) {
        let Coverage { plan, nodes, paths, .. } = &self.coverage;
        let worth_it = |id: &FileId| {
            let node = nodes.get(id).filter(|node| node.content.size <= MAX_HASHED)?;
            let (ruling, name) = plan.ruling(node.names())?;
            (!ruling.rule().is_predefined() || *name == *ruling.rule().filter.anchor())
                .then_some((node.content.size, *id))
        };
        let mut files: Vec<_> =
            new.iter().filter_map(|path| paths.get(path)).filter_map(worth_it).collect();
        files.sort_by_key(|(size, _)| *size);
        let mut spent = 0;
        for (size, id) in files {
            spent += size + BASELINE_PER_FILE;
            if spent <= BASELINE_AT_ONCE {
                self.take_baseline(id);
            } else if spent <= BASELINE_IN_ALL {
                self.pending.baselines.push(id);
            }
        }
    }

    /// A file that was touched since it was marked gets none: its "before" is gone.
    pub(super) fn take_baseline(&mut self, id: FileId) {
        let now = self.coverage.open(id).and_then(|fd| Content::read(fd.as_fd()));
        if let Some((node, now)) = self.coverage.nodes.get_mut(&id).zip(now)
            && node.content.is_untouched(&now)
        {
            node.content = now;
        }
    }

    /// Marks what was left in a hurry. If events were lost, also reports what differs from the
    /// last look, with no process.
    pub(super) fn catch_up(&mut self) {
        let missed = std::mem::take(&mut self.missed);
        self.hurried = false;
        for (path, id) in if missed { self.coverage.subtree(Path::new("/")) } else { Vec::new() } {
            let there = self.coverage.root.open(&path).and_then(|fd| self.coverage.identify(fd));
            let Some(node) = self.coverage.nodes.get(&id) else { continue };
            let directory = node.is_directory();
            match there.ok().filter(|there| there.spot.id == id) {
                None => {
                    self.report(
                        self.about_path(Kind::Deleted, &path, None)
                            .map(|finding| Finding { directory, ..finding }),
                    );
                    self.coverage.vacate(&path);
                }
                Some(there)
                    if !directory
                        && !node.content.is_untouched(&Content::unread(&there.attributes)) =>
                {
                    self.closed(id, None)
                }
                Some(_) => {}
            }
        }
        for path in self.coverage.scan(Path::new("/")).iter().filter(|_| missed) {
            self.report_found(path, None);
        }
    }
}
