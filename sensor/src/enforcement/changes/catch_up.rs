//! Makes up for the files that were left unmarked under overload, and for events that were lost.

use std::{path::Path, sync::Arc};

use sensor_kernel::fanotify::mask;

use super::{findings::WatchedFiles, writes::Writes};
use crate::{
    enforcement::coverage::{Content, Tree, scan},
    reporting::incident::Kind,
};

#[derive(Default)]
pub struct CatchUp {
    /// Files were left unmarked under overload.
    pub needs_scan: bool,
    /// The paths that a paused scan for them has yet to visit.
    unscanned: Vec<Arc<Path>>,
}

impl CatchUp {
    pub fn is_behind(&self) -> bool {
        self.needs_scan || !self.unscanned.is_empty()
    }

    /// Marks what was left under overload, until `must_pause`. The next call goes on from there.
    pub fn step(&mut self, files: &mut WatchedFiles<impl Tree>, must_pause: impl FnMut() -> bool) {
        let mut tops = std::mem::take(&mut self.unscanned);
        if tops.is_empty() {
            self.needs_scan = false;
            files.coverage.refresh_stale();
            tops.push(Path::new("/").into());
        }
        self.unscanned = scan::until(&mut files.coverage, tops, must_pause);
    }

    /// After events were lost: marks everything, and reports what differs from the last look, with no process.
    pub fn make_up_for_lost_events(
        &mut self,
        files: &mut WatchedFiles<impl Tree>,
        writes: &mut Writes,
    ) {
        self.needs_scan = false;
        self.unscanned.clear();
        let known = files.coverage.index.subtree(Path::new("/"));
        for (path, id) in known {
            let there = files.coverage.tree.find(&path).ok().filter(|it| it.target.id == id);
            let Some(node) = files.coverage.index.get(id) else { continue };
            let directory = node.is_directory();
            match there {
                None => {
                    files.report(files.about_entry(Kind::Deleted, &path, directory, None));
                    files.coverage.vacate(&path);
                }
                Some(there)
                    if !directory
                        && !node.content.is_untouched(&Content::unread(&there.attributes)) =>
                {
                    writes.take(files, mask::CLOSE_WRITE, id, None)
                }
                Some(_) => {}
            }
        }
        files.coverage.refresh_stale();
        let new = scan::under(&mut files.coverage, Path::new("/"));
        new.iter().for_each(|path| files.report_found(path, None));
    }
}
