//! The first hashes of newly marked files, so that their first change has a "before".

use std::{path::Path, sync::Arc};

use crate::{
    coverage::{Coverage, MAX_HASHED, Tree},
    kernel::file::FileId,
};

/// How much is hashed before the workload may start.
const AT_ONCE: u64 = 1 << 20;
/// How much is hashed in all. The rest waits for the watcher's idle time.
const IN_ALL: u64 = 256 << 20;
/// What opening a file costs, in those budgets.
const PER_FILE: u64 = 16 << 10;

/// The files whose first hash is still to be taken.
#[derive(Default)]
pub struct Baselines(Vec<FileId>);

impl Baselines {
    /// Hashes the newly marked files that a rule names alone or that the user's rules cover. Every
    /// container has the same thousand binaries, and hashing those would slow each start.
    pub fn begin(&mut self, coverage: &mut Coverage<impl Tree>, new: &[Arc<Path>]) {
        let worth_it = |path: &Arc<Path>| {
            let node = coverage.index.at(path).filter(|node| node.content.size <= MAX_HASHED)?;
            let (ruling, name) = coverage.needs.plan.ruling(node.names())?;
            (!ruling.rule().is_predefined() || *name == *ruling.rule().filter.anchor())
                .then_some((node.content.size, node.target.id))
        };
        let mut files: Vec<_> = new.iter().filter_map(worth_it).collect();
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
    let now = coverage.open(id).and_then(|(file, _)| coverage.tree.content(&file));
    if let Some((node, now)) = coverage.index.get_mut(id).zip(now)
        && node.content.is_untouched(&now)
    {
        node.content = now;
    }
}
