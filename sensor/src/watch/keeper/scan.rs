//! Finds and marks what the rules cover, inside the workload's root and across its mounts.

use std::{
    collections::{HashSet, VecDeque},
    ffi::OsStr,
    io::{self, ErrorKind},
    os::fd::AsFd as _,
    path::Path,
    sync::Arc,
};

use rustix::fs::FileType;

use super::{
    coverage::Coverage,
    node::{Binding, Found},
};
use crate::{
    kernel::{fanotify::mask, root},
    policy::Ruling,
    watch::marks::Wants,
};

/// Whether an error means only that the path has changed under us, which brings its own event.
fn is_stale(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
        || error.raw_os_error() == Some(libc::ELOOP)
}

#[derive(Default)]
struct Scan {
    /// Shallow before deep, so that a limit costs the least likely files.
    queue: VecDeque<Arc<Path>>,
    new: Vec<Arc<Path>>,
    aliases_changed: bool,
    /// Where files that can wait are put, if any can.
    put_off: Option<Vec<Arc<Path>>>,
}

impl Coverage {
    /// Marks what is covered at and under a real path. Gives the paths that were new.
    pub fn scan(&mut self, top: &Path) -> Vec<Arc<Path>> {
        self.scan_each(vec![top.into()])
    }

    pub fn scan_each(&mut self, tops: Vec<Arc<Path>>) -> Vec<Arc<Path>> {
        self.run(Scan { queue: tops.into(), ..Scan::default() }).new
    }

    /// Marks all but the hundreds of programs and libraries that only a predefined rule covers,
    /// whose directories hear of them meanwhile. Gives the new paths, and those that are left.
    pub fn scan_for_start(&mut self) -> (Vec<Arc<Path>>, Vec<Arc<Path>>) {
        self.starting = true;
        let scan = self.run(Scan {
            queue: [Path::new("/").into()].into(),
            put_off: Some(Vec::new()),
            ..Scan::default()
        });
        (scan.new, scan.put_off.unwrap_or_default())
    }

    fn can_wait(&self, path: &Path, kind: FileType) -> bool {
        let is_bulk =
            |(ruling, _): (&Ruling, _)| ruling.rule().is_predefined() && ruling.rule().recursive;
        let leads_on = || self.aliases.on_the_way(&self.plan, path).is_some();
        matches!(kind, FileType::RegularFile | FileType::Symlink)
            && self.plan.ruling(self.aliases.bindings(&self.plan, path)).is_some_and(is_bulk)
            && !(kind == FileType::Symlink && leads_on())
    }

    fn run(&mut self, mut scan: Scan) -> Scan {
        while let Some(path) = scan.queue.pop_front() {
            if let Err(error) = self.visit(&path, &mut scan)
                && !is_stale(&error)
            {
                self.note_gap(&path, error);
            }
        }
        // The gate enters new files itself, and the keeper may never have heard of some.
        let files = self.guard.files.pin();
        if files.len() >= 2 * super::MAX_FILES {
            let known: HashSet<_> = self.nodes.values().map(|node| node.inode).collect();
            files.keys().filter(|inode| !known.contains(inode)).for_each(|inode| {
                files.remove(inode);
            });
        }
        drop(files);
        if scan.aliases_changed {
            self.publish_aliases();
        }
        scan
    }

    pub fn publish_aliases(&mut self) {
        self.guard.aliases.store(Arc::new(self.aliases.clone()));
        if self.aliases.full {
            self.note_gap("/".as_ref(), "the rules cover too many symlinks");
        }
    }

    /// The bindings that the file at a real path gets there.
    pub fn bindings_at(&self, path: &Arc<Path>) -> Vec<Binding> {
        let bind = |name: std::borrow::Cow<'_, Path>| Binding {
            origin: Arc::clone(path),
            name: if *name == **path { Arc::clone(path) } else { name.into() },
        };
        self.aliases.bindings(&self.plan, path).into_iter().map(bind).collect()
    }

    /// Whether an entry is worth opening.
    pub fn concerns(&self, path: &Path, kind: FileType) -> bool {
        let covered = || !self.aliases.bindings(&self.plan, path).is_empty();
        let reached = || self.aliases.reach(&self.plan, path).relevant;
        match kind {
            FileType::Directory => reached(),
            FileType::Symlink => covered() || self.aliases.on_the_way(&self.plan, path).is_some(),
            FileType::Unknown => covered() || reached(),
            _ => covered(),
        }
    }

    fn visit(&mut self, path: &Arc<Path>, scan: &mut Scan) -> io::Result<()> {
        let found = self.identify(self.root.open(path)?)?;
        match found.attributes.kind {
            _ if found.file_system.is_virtual() => {}
            FileType::Directory => self.visit_directory(&found, path, scan)?,
            FileType::Symlink => {
                let late = found.attributes.changed >= self.guard.workload.started;
                for target in self.aliases.follow(
                    &self.plan,
                    path,
                    &root::link_target(found.fd.as_fd())?,
                    late,
                ) {
                    scan.aliases_changed = true;
                    // From the top down, as an ancestor may be a symlink in its turn.
                    let unseen =
                        target.ancestors().skip(1).filter(|above| !self.paths.contains_key(above));
                    scan.queue.push_back(unseen.last().unwrap_or(&target).into());
                    // The directory that holds the target may need more marks now.
                    if let Some(holder) =
                        target.parent().filter(|holder| self.paths.contains_key(holder))
                        && let Ok(found) = self.root.open(holder).and_then(|fd| self.identify(fd))
                    {
                        self.track(&found, Some(&holder.into()), Vec::new());
                    }
                }
            }
            // To hear of an open, the kernel would open the device or FIFO for us as well.
            FileType::RegularFile => {
                let bindings = self.bindings_at(path);
                if !bindings.is_empty() && self.track(&found, Some(path), bindings) {
                    scan.new.push(Arc::clone(path));
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Marks it before it is listed, so that no entry falls between the two.
    fn visit_directory(
        &mut self,
        found: &Found,
        path: &Arc<Path>,
        scan: &mut Scan,
    ) -> io::Result<()> {
        let reach = self.aliases.reach(&self.plan, path);
        if !reach.relevant {
            return Ok(());
        }
        let when = |holds, wants| if holds { wants } else { Wants::empty() };
        self.spread_net(
            found,
            path,
            when(reach.blocking_below, self.lane()) | when(reach.custom_below, Wants::WRITES),
        );
        if self.track(found, Some(path), Vec::new()) {
            scan.new.push(Arc::clone(path));
        } else if !self.paths.contains_key(path) {
            return Ok(());
        }

        if reach.custom_below && reach.files_here && !found.spot.inotify {
            let _ = self.watch.marks.closes.ignore_files_of(mask::CLOSE_WRITE, found.fd.as_fd());
        }

        let (plan, names) = (Arc::clone(&self.plan), self.aliases.directory_names(path));
        let mut awaited: HashSet<&OsStr> =
            names.iter().flat_map(|name| plan.steps_to_blocking(name)).collect();
        let mut rotates = false;
        for entry in root::entries(found.fd.as_fd())? {
            awaited.remove(&*entry.name);
            rotates |= entry.name == "..data";
            let child = path.join(&entry.name);
            if let Some(put_off) = scan.put_off.as_mut().filter(|put_off| {
                put_off.len() < super::MAX_FILES && self.can_wait(&child, entry.kind)
            }) {
                put_off.push(child.into());
            } else if self.concerns(&child, entry.kind) {
                if scan.queue.len() <= super::MAX_FILES || self.leads_to_blocking(&child) {
                    scan.queue.push_back(child.into());
                } else {
                    self.note_full(path);
                    if awaited.is_empty() {
                        break;
                    }
                }
            }
        }
        // A directory is due to appear here, and files in it at once.
        if !awaited.is_empty() || (rotates && self.leads_to_blocking(path)) {
            self.spread_net(found, path, self.lane());
        }
        Ok(())
    }

    /// Whether a blocking rule is anchored at or under a real directory.
    pub fn leads_to_blocking(&self, path: &Path) -> bool {
        self.aliases.directory_names(path).iter().any(|name| self.plan.blocks_at_or_under(name))
    }

    /// A directory that a blocking rule names has gone, and its successor may come at any moment.
    pub fn await_directory(&mut self, path: &Path) {
        if self.leads_to_blocking(path) {
            self.spread_net_above(path);
        }
    }

    /// Has all opens heard on the mount that a path was on.
    pub fn spread_net_above(&mut self, path: &Path) {
        if let Some(above) = path.ancestors().skip(1).find(|above| self.paths.contains_key(above))
            && let Ok(found) = self.root.open(above).and_then(|fd| self.identify(fd))
        {
            self.spread_net(&found, above, self.lane());
        }
    }

    /// After a scan under a new plan: takes away what only the old one needed.
    pub fn sweep(&mut self) {
        self.aliases.keep_for(&self.plan);
        self.publish_aliases();
        for id in self.nodes.keys().copied().collect::<Vec<_>>() {
            let fresh: Vec<_> =
                self.nodes[&id].paths.iter().flat_map(|path| self.bindings_at(path)).collect();
            let plan = &self.plan;
            self.nodes.entry(id).and_modify(|node| {
                let outranked = |old: &Binding| {
                    let mut rivals = fresh.iter().filter(|new| new.origin == old.origin).peekable();
                    let same = |new: &Binding| {
                        plan.ruling([&new.name]).map(|(r, _)| r.rule().number)
                            == plan.ruling([&old.name]).map(|(r, _)| r.rule().number)
                    };
                    rivals.peek().is_some() && !rivals.any(same)
                };
                node.bindings.retain(|old| plan.ruling([&old.name]).is_some() && !outranked(old));
            });
            self.narrow(id, None);
            self.publish(id);
        }
    }
}
