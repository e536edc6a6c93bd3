//! The marked files and directories, by their ids and by their real paths.

use std::{
    collections::{HashMap, HashSet},
    path::Path,
    sync::{Arc, LazyLock},
};

use sensor_kernel::file::FileId;
use sensor_text::paths::PathMap;

use super::node::{Details, Node};
use crate::enforcement::{interner::Interner, marks::Shape};

static OF_IMAGES: LazyLock<Interner<Details>> = LazyLock::new(Interner::default);

#[derive(Default)]
pub struct Index {
    /// Boxed, as up to half of a table's places are empty.
    nodes: HashMap<FileId, Box<Node>>,
    paths: PathMap<FileId>,
    directories: usize,
    /// It grows whenever a node may have changed.
    version: u64,
    /// The nodes that may have changed, while somebody keeps track of that.
    pub touched: Option<HashSet<FileId>>,
}

impl Index {
    pub fn version(&self) -> u64 {
        self.version
    }

    fn touch(&mut self, id: FileId) {
        self.version += 1;
        if let Some(touched) = &mut self.touched {
            touched.insert(id);
        }
    }

    pub fn get(&self, id: FileId) -> Option<&Node> {
        self.nodes.get(&id).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, id: FileId) -> Option<&mut Node> {
        self.touch(id);
        self.nodes.get_mut(&id).map(Box::as_mut)
    }

    pub fn id_at(&self, path: &Path) -> Option<FileId> {
        self.paths.get(path).copied()
    }

    pub fn at(&self, path: &Path) -> Option<&Node> {
        self.get(self.id_at(path)?)
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.values().map(Box::as_ref)
    }

    pub fn ids_where(&self, matches: impl Fn(&Node) -> bool) -> Vec<FileId> {
        self.nodes().filter(|node| matches(node)).map(|node| node.target.id).collect()
    }

    /// The paths at and under `top`, with their nodes.
    pub fn subtree(&self, top: &Path) -> Vec<(Arc<Path>, FileId)> {
        self.paths.within(top).map(|(path, id)| (Arc::clone(path), *id)).collect()
    }

    pub fn count(&self, shape: Shape) -> usize {
        if shape == Shape::Directory {
            self.directories
        } else {
            self.nodes.len() - self.directories
        }
    }

    /// Enters a node that has no path yet, unless its id is known.
    pub fn get_or_insert(&mut self, id: FileId, new: impl FnOnce() -> Node) -> &mut Node {
        self.touch(id);
        self.nodes.entry(id).or_insert_with(|| {
            let node = new();
            self.directories += usize::from(node.is_directory());
            Box::new(node)
        })
    }

    /// The path must be vacant.
    pub fn add_path(&mut self, id: FileId, path: &Arc<Path>) {
        if let Some(node) = self.nodes.get_mut(&id) {
            node.paths.push(Arc::clone(path));
            self.paths.insert(Arc::clone(path), id);
        }
    }

    /// Has a node use another workload's details, if those are equal.
    pub fn share(&mut self, id: FileId) {
        let Some(node) = self.nodes.get_mut(&id) else { return };
        let Some(path) = node.paths.first().cloned() else { return };
        let key = (path.as_os_str(), node.content.changed, node.wants.bits(), node.bindings.len());
        if OF_IMAGES.share(key, &mut node.details) {
            for path in &node.paths {
                self.paths.remove(path);
                self.paths.insert(Arc::clone(path), id);
            }
        }
    }

    pub fn compact(&mut self) {
        self.paths.compact();
    }

    /// Gives the node that was there.
    pub fn remove_path(&mut self, path: &Path) -> Option<&Node> {
        let id = self.id_at(path)?;
        self.paths.remove(path);
        let node = self.get_mut(id)?;
        node.paths.retain(|known| **known != *path);
        Some(node)
    }

    pub fn remove(&mut self, id: FileId) -> Option<Node> {
        self.touch(id);
        let node = *self.nodes.remove(&id)?;
        self.directories -= usize::from(node.is_directory());
        for path in &node.paths {
            self.paths.remove(path);
        }
        Some(node)
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        self.nodes.clear();
        OF_IMAGES.sweep();
    }
}
