//! Guards the hard links that an image came with.
//!
//! Overlayfs gives each name of a hard-linked file in a lower layer an inode of its own, so a mark
//! on one name is not heard through another. Each name has to be found, marked and held.

use std::{
    collections::HashMap,
    os::fd::AsFd as _,
    path::{Path, PathBuf},
    sync::Arc,
};

use rustix::fs::FileType;

use super::{coverage::Coverage, node::Node};
use crate::{
    kernel::{
        file::{self, FileId},
        root,
    },
    watch::guard::Pinned,
};

/// The most descriptors that all workloads together hold for this.
const MAX_PINNED: usize = 4096;
/// The most entries of an image that are searched.
const MAX_SEARCHED: usize = 1_000_000;

impl Coverage {
    pub fn guard_image_links(&mut self) {
        let linked = |node: &Node| {
            !node.is_directory() && node.content.links > 1 && self.is_own_overlay(node.inode)
        };
        let ids: Vec<_> = self
            .nodes
            .values()
            .filter(|node| linked(node) && self.blocks(node.names()))
            .map(|node| node.spot.id)
            .collect();
        self.find_other_names(&ids);

        // Those from before stay, as they may have been copied up since.
        let mut pinned = Vec::clone(&self.guard.pinned.load());
        pinned.retain(|pin| self.plan.ruling(&pin.names).is_some());
        let elsewhere: usize =
            self.watch.guards().iter().map(|guard| guard.pinned.load().len()).sum();
        let room = MAX_PINNED.saturating_sub(elsewhere) + pinned.len();
        for id in ids {
            let (names, paths) = (self.nodes[&id].names(), self.nodes[&id].paths.clone());
            for path in paths {
                if pinned.iter().any(|pin| pin.path == path && pin.names == names) {
                    continue;
                } else if pinned.len() >= room {
                    self.note_gap(&path, "too many guarded files are hard links in their images");
                } else if let Ok(found) = self.root.open(&path).and_then(|fd| self.identify(fd)) {
                    self.track(&found, Some(&path), Vec::new());
                    pinned.push(Arc::new(Pinned { file: found.fd, path, names: names.clone() }));
                }
            }
        }
        self.guard.pinned.store(Arc::new(pinned));
    }

    fn find_other_names(&mut self, ids: &[FileId]) {
        let is_short = |node: &Node| node.paths.len() < node.content.links as usize;
        // Files of layers on different file systems may share a number.
        let mut sought: HashMap<u64, Vec<FileId>> = HashMap::new();
        for node in ids.iter().map(|id| &self.nodes[id]).filter(|node| is_short(node)) {
            sought.entry(node.inode.number).or_default().push(node.spot.id);
        }
        let (mut directories, mut searched) = (vec![PathBuf::from("/")], 0);
        while let Some(directory) = directories.pop().filter(|_| !sought.is_empty()) {
            let Ok(fd) = self.root.open(&directory) else { continue };
            if !file::attributes(fd.as_fd()).is_ok_and(|found| self.is_own_overlay(found.inode)) {
                continue;
            }
            for entry in root::entries(fd.as_fd()).into_iter().flatten() {
                searched += 1;
                if searched > MAX_SEARCHED {
                    return self.note_gap(
                        Path::new("/"),
                        "the image is too large to search for hard links",
                    );
                } else if entry.kind == FileType::Directory {
                    directories.push(directory.join(entry.name));
                } else if let Some(ids) = sought.get_mut(&entry.inode) {
                    let path: Arc<Path> = directory.join(entry.name).into();
                    if let Some(found) = self
                        .root
                        .open(&path)
                        .and_then(|fd| self.identify(fd))
                        .ok()
                        .filter(|found| ids.contains(&found.spot.id))
                    {
                        self.track(&found, Some(&path), Vec::new());
                    }
                    ids.retain(|id| is_short(&self.nodes[id]));
                    if ids.is_empty() {
                        sought.remove(&entry.inode);
                    }
                }
            }
        }
    }
}
