//! Guards the hard links that an image came with.
//!
//! Overlayfs gives each name of a hard-linked file in a lower layer an inode of its own, so a mark
//! on one name is not heard through another. Each name has to be found, marked and kept open.

use std::{
    collections::HashMap,
    os::fd::AsFd as _,
    path::{Path, PathBuf},
    sync::Arc,
};

use rustix::fs::FileType;
use sensor_kernel::{file::FileId, root};
use sensor_policy::Layer;

use super::{disk::Disk, marking::Coverage, node::Node, tree::Tree as _};
use crate::enforcement::{guard::Guards, names::Pinned};

/// The most descriptors that all workloads together keep for this. Tenants' rules stop at half of it.
const MAX_PINNED: usize = 4096;
/// The most entries of an image that are searched.
const MAX_SEARCHED: usize = 1_000_000;

pub fn guard_all(coverage: &mut Coverage<Disk>, guards: &Guards) {
    let ids = coverage.index.ids_where(|node| {
        !node.is_directory()
            && node.content.links > 1
            && coverage.tree.is_on_own_overlay(node.inode)
            && coverage.needs.blocking_layers(&node.names()).next().is_some()
    });
    find_other_names(coverage, &ids);

    // Those from before stay, as they may have been copied up since.
    let mut pinned = Vec::clone(&coverage.guard.pinned.load());
    pinned.retain(|pin| coverage.needs.plan.deciding(&pin.names).next().is_some());
    let in_all: usize = guards.all().iter().map(|guard| guard.pinned.load().len()).sum();
    let kept = pinned.len();
    for id in ids {
        let Some(node) = coverage.index.get(id) else { continue };
        let names = node.names();
        let is_for_base = coverage.needs.blocking_layers(&names).any(|it| it == Layer::Base);
        let most = if is_for_base { MAX_PINNED } else { MAX_PINNED / 2 };
        let room = most.saturating_sub(in_all) + kept;
        for path in node.paths.clone() {
            if pinned.iter().any(|pin| pin.path == path && pin.names == names) {
                continue;
            } else if pinned.len() >= room {
                coverage.note_gap(&path, "too many guarded files are hard links in their images");
            } else if let Ok(found) = coverage.tree.find(&path) {
                coverage.track(&found, Some(&path), Vec::new());
                pinned.push(Arc::new(Pinned { file: found.file, path, names: names.clone() }));
            }
        }
    }
    coverage.guard.pinned.store(Arc::new(pinned));
}

fn find_other_names(coverage: &mut Coverage<Disk>, ids: &[FileId]) {
    let lacks_names = |node: &Node| node.paths.len() < node.content.links as usize;
    // Files of layers on different file systems may share a number.
    let mut sought: HashMap<u64, Vec<FileId>> = HashMap::new();
    for node in ids.iter().filter_map(|id| coverage.index.get(*id)).filter(|node| lacks_names(node))
    {
        sought.entry(node.inode.number).or_default().push(node.target.id);
    }
    let mut directories = vec![PathBuf::from("/")];
    let mut searched = 0;
    while !sought.is_empty()
        && let Some(directory) = directories.pop()
    {
        let Some((fd, attributes)) = coverage.tree.peek(&directory) else { continue };
        if !coverage.tree.is_on_own_overlay(attributes.inode) {
            continue;
        }
        for entry in root::entries(fd.as_fd()).into_iter().flatten() {
            searched += 1;
            if searched > MAX_SEARCHED {
                return coverage
                    .note_gap(Path::new("/"), "the image is too large to search for hard links");
            } else if entry.kind == FileType::Directory {
                directories.push(directory.join(entry.name));
            } else if let Some(ids) = sought.get_mut(&entry.inode) {
                let path: Arc<Path> = directory.join(entry.name).into();
                if let Ok(found) = coverage.tree.find(&path)
                    && ids.contains(&found.target.id)
                {
                    coverage.track(&found, Some(&path), Vec::new());
                }
                ids.retain(|id| coverage.index.get(*id).is_some_and(lacks_names));
                if ids.is_empty() {
                    sought.remove(&entry.inode);
                }
            }
        }
    }
}
