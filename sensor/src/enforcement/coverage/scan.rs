//! Finds and marks what the rules cover, inside the workload's root and across its mounts.

use std::{
    collections::{HashSet, VecDeque},
    ffi::OsStr,
    io::{self, ErrorKind},
    path::Path,
    sync::Arc,
};

use rustix::fs::FileType;

use super::{
    marking::Coverage,
    needs::Urgency,
    node::Link,
    tree::{Found, Tree},
};
use crate::enforcement::{guard::MAX_FILES, marks::Wants};

/// Marks what is covered at and under a real path. Gives the paths that were new.
pub fn under(coverage: &mut Coverage<impl Tree>, top: &Path) -> Vec<Arc<Path>> {
    Scan::new(coverage, vec![top.into()]).run().new
}

/// Marks what is covered at and under some real paths, until `must_pause`. Gives those that are left.
pub fn until(
    coverage: &mut Coverage<impl Tree>,
    tops: Vec<Arc<Path>>,
    must_pause: impl FnMut() -> bool,
) -> Vec<Arc<Path>> {
    Scan::new(coverage, tops).run_until(must_pause).queue.into()
}

/// What the scan of a workload that waits to be started has found.
pub struct Start {
    pub new: Vec<Arc<Path>>,
    /// The files that are marked once it has been let go. Their directories hear of them meanwhile.
    pub put_off: Vec<Arc<Path>>,
}

/// Marks all that cannot wait.
pub fn begin_start(coverage: &mut Coverage<impl Tree>) -> Start {
    coverage.needs.starting = true;
    let scan =
        Scan { put_off: Some(Vec::new()), ..Scan::new(coverage, vec![Path::new("/").into()]) }
            .run();
    Start { new: scan.new, put_off: scan.put_off.unwrap_or_default() }
}

/// Marks what was put off, and takes off the directories' marks that stood in for it. Gives the paths
/// that were new.
pub fn end_start(coverage: &mut Coverage<impl Tree>, put_off: Vec<Arc<Path>>) -> Vec<Arc<Path>> {
    let new = Scan::new(coverage, put_off).run().new;
    coverage.needs.starting = false;
    coverage.trim_marks_where(|node| node.is_directory() && node.wants.contains(Wants::WRITES));
    new
}

/// Whether an error means only that the path has changed under us, which brings its own event.
fn is_stale(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
        || error.raw_os_error() == Some(libc::ELOOP)
}

struct Scan<'a, T: Tree> {
    coverage: &'a mut Coverage<T>,
    /// Shallow before deep, so that a limit costs the least likely files.
    queue: VecDeque<Arc<Path>>,
    new: Vec<Arc<Path>>,
    aliases_changed: bool,
    last_target: Option<Arc<Path>>,
    /// Where files that can wait are put, if any can.
    put_off: Option<Vec<Arc<Path>>>,
}

impl<'a, T: Tree> Scan<'a, T> {
    fn new(coverage: &'a mut Coverage<T>, tops: Vec<Arc<Path>>) -> Self {
        Self {
            coverage,
            queue: tops.into(),
            new: Vec::new(),
            aliases_changed: false,
            last_target: None,
            put_off: None,
        }
    }

    fn run(self) -> Self {
        self.run_until(|| false)
    }

    fn run_until(mut self, mut must_pause: impl FnMut() -> bool) -> Self {
        while let Some(path) = self.queue.pop_front() {
            if let Err(error) = self.visit(&path)
                && !is_stale(&error)
            {
                self.coverage.note_gap(&path, error);
            }
            if must_pause() {
                break;
            }
        }
        self.drop_files_that_only_the_gate_knows();
        if self.aliases_changed {
            self.coverage.publish_aliases();
        }
        self
    }

    /// The gate enters new files itself, and the watcher may never have heard of some.
    fn drop_files_that_only_the_gate_knows(&self) {
        let files = &self.coverage.guard.files;
        if files.count() >= 2 * MAX_FILES {
            let known: HashSet<_> = self.coverage.index.nodes().map(|node| node.inode).collect();
            files.retain(|inode| known.contains(&inode));
        }
    }

    fn visit(&mut self, path: &Arc<Path>) -> io::Result<()> {
        let found = self.coverage.tree.find(path)?;
        match found.attributes.kind {
            _ if found.is_virtual => {}
            FileType::Directory => self.visit_directory(&found, path)?,
            FileType::Symlink => self.visit_symlink(&found, path)?,
            FileType::RegularFile => {
                let bindings = self.coverage.needs.bindings_at(path);
                if !bindings.is_empty() && self.coverage.track(&found, Some(path), bindings) {
                    self.new.push(Arc::clone(path));
                }
            }
            // To tell of an open of a device or FIFO, the kernel would open it for us as well.
            _ => {}
        }
        Ok(())
    }

    fn visit_symlink(&mut self, link: &Found<T::File>, path: &Arc<Path>) -> io::Result<()> {
        let coverage = &mut *self.coverage;
        let is_late = !coverage.guard.provenance.of_time(link.attributes.changed).is_untouched();
        let written = coverage.tree.link_target(&link.file)?;
        if coverage.links.count() < MAX_FILES {
            // Hundreds of applets have the same target.
            let same = self.last_target.take().filter(|last| last.as_os_str() == written);
            let target = Arc::clone(
                self.last_target.insert(same.unwrap_or_else(|| written.as_path().into())),
            );
            let permissions = coverage.tree.permissions(&link.file, &link.attributes);
            coverage.links.insert(Arc::clone(path), Link { target, permissions });
        }
        let aliases = Arc::make_mut(&mut coverage.needs.aliases);
        for target in aliases.follow(&coverage.needs.plan, path, &written, is_late) {
            self.aliases_changed = true;
            // From the top down, as an ancestor may be a symlink in its turn.
            let unseen = target.ancestors().skip(1).filter(|it| !coverage.follows_entries_of(it));
            self.queue.push_back(unseen.last().unwrap_or(&target).into());
            // The directory that contains the target may need more marks now.
            if let Some(parent) = target.parent().filter(|it| coverage.index.id_at(it).is_some())
                && let Ok(found) = coverage.tree.find(parent)
            {
                coverage.track(&found, Some(&parent.into()), Vec::new());
            }
        }
        Ok(())
    }

    /// Marks it before it is listed, so that no entry falls between the two.
    fn visit_directory(&mut self, found: &Found<T::File>, path: &Arc<Path>) -> io::Result<()> {
        let coverage = &mut *self.coverage;
        let reach = coverage.needs.reach(path);
        if !reach.relevant {
            if coverage.needs.matches_directory(path)
                && coverage.track(found, Some(path), Vec::new())
            {
                self.new.push(Arc::clone(path));
            }
            return Ok(());
        }
        coverage.mark_mount(found, path, coverage.needs.of_mount_under(reach));
        if coverage.track(found, Some(path), Vec::new()) {
            self.new.push(Arc::clone(path));
        } else if coverage.index.id_at(path).is_none() {
            return Ok(());
        }
        if reach.custom_below && reach.files_here && found.target.names_processes() {
            coverage.tree.ignore_closes_in(&found.file);
        }

        let plan = Arc::clone(&coverage.needs.plan);
        let names = coverage.needs.aliases.directory_names(&plan, path);
        let mut awaited: HashSet<&OsStr> = names
            .iter()
            .flat_map(|name| plan.steps_to_blocking(name))
            .map(|(step, _)| step)
            .collect();
        // The kubelet swaps this link to rotate a secret.
        let mut rotates = false;
        for entry in coverage.tree.entries(&found.file)? {
            awaited.remove(&*entry.name);
            rotates |= entry.name == "..data";
            let child = path.join(&entry.name);
            let urgency = match self.put_off {
                Some(_) => coverage.needs.urgency(&child, entry.kind),
                None => coverage.needs.concerns(&child, entry.kind).then_some(Urgency::Now),
            };
            if let Some(put_off) = &mut self.put_off
                && put_off.len() < MAX_FILES
                && urgency == Some(Urgency::CanWait)
            {
                put_off.push(child.into());
            } else if urgency.is_some() {
                if self.queue.len() <= MAX_FILES || coverage.needs.leads_to_blocking_in_base(&child)
                {
                    self.queue.push_back(child.into());
                } else {
                    coverage.note_full(path);
                    if awaited.is_empty() {
                        break;
                    }
                }
            }
        }
        // A directory is due to appear here, and files in it at once.
        if !awaited.is_empty() || (rotates && coverage.needs.leads_to_blocking(path)) {
            coverage.mark_mount(found, path, coverage.needs.for_opens());
        }
        Ok(())
    }
}
