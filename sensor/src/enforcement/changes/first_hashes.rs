//! The first hashes of newly marked files, so that their first change has a "before".

use std::{path::Path, sync::Arc};

use sensor_kernel::file::FileId;
use sensor_policy::Ruling;

use crate::enforcement::coverage::{Coverage, MAX_COPIED, MAX_HASHED, Node, Tree};

/// How much is hashed before the workload may start.
const AT_ONCE: u64 = 1 << 20;
/// How much is hashed in all. The rest waits for the watcher's idle time.
const IN_ALL: u64 = 256 << 20;
/// What opening a file costs, in those budgets.
const PER_FILE: u64 = 16 << 10;

/// The files whose first hash is still to be taken.
#[derive(Default)]
pub struct FirstHashes(Vec<FileId>);

impl FirstHashes {
    /// Hashes the newly marked files that a rule names alone or that the user's rules cover. Every
    /// container has the same thousand binaries, and hashing those would slow each start.
    pub fn begin(&mut self, coverage: &mut Coverage<impl Tree>, new: &[Arc<Path>]) {
        let worth_it = |path: &Arc<Path>| {
            let node = coverage
                .index
                .at(path)
                .filter(|it| !it.is_directory() && it.content.size <= MAX_HASHED)?;
            let names = node.names();
            let (ruling, name) = coverage.needs.plan.deciding(&names).next()?;
            (!ruling.rule().is_predefined() || name.as_os_str() == ruling.rule().filter.as_str())
                .then_some((node.content.size, node.target.id))
        };
        let files = new.iter().filter_map(worth_it).collect();
        self.add(coverage, files);
    }

    /// Takes the copies that a new plan's rules want for their diffs, and drops the others.
    pub fn renew_copies(&mut self, coverage: &mut Coverage<impl Tree>) {
        let plan = Arc::clone(&coverage.needs.plan);
        let shows_diffs = plan.rulings().iter().any(Ruling::shows_diffs);
        let mut files = Vec::new();
        for id in coverage.index.ids_where(|node| {
            node.content.copy.is_some() != (shows_diffs && node.needs_copy(&plan))
        }) {
            if let Some(content) = coverage.index.get_mut(id).map(|node| &mut node.content)
                && content.copy.take().is_none()
                && content.size <= MAX_COPIED
            {
                files.push((content.size, id));
            }
        }
        self.add(coverage, files);
    }

    fn add(&mut self, coverage: &mut Coverage<impl Tree>, mut files: Vec<(u64, FileId)>) {
        files.sort_by_key(|(size, _)| *size);
        let mut spent = 0;
        for (size, id) in files {
            spent += size + PER_FILE;
            if spent <= AT_ONCE {
                take(coverage, id);
            } else if spent <= IN_ALL {
                self.0.push(id);
            }
        }
    }

    pub fn has_work(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn take_next(&mut self, coverage: &mut Coverage<impl Tree>) {
        if let Some(id) = self.0.pop() {
            take(coverage, id);
        }
    }
}

/// A file that was touched since it was marked gets none: its "before" is gone.
fn take(coverage: &mut Coverage<impl Tree>, id: FileId) {
    let is_done = |node: &Node| {
        node.content.sha256.is_some()
            && (node.content.copy.is_some() || !node.needs_copy(&coverage.needs.plan))
    };
    if coverage.index.get(id).is_none_or(is_done) {
        return;
    }
    let now = coverage.read(id);
    if let Some((node, now)) = coverage.index.get_mut(id).zip(now)
        && node.content.is_untouched(&now)
    {
        node.content = now;
    }
}
