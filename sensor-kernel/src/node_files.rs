//! Finds the node's own files, which a sensor in a container sees under `--host-root`.

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::root::Root;

#[derive(Clone, Debug)]
pub struct NodeFiles {
    root: PathBuf,
}

impl NodeFiles {
    pub fn under(root: &Path) -> Self {
        Self { root: root.to_owned() }
    }

    /// The path by which we reach what the node calls `path`. Absolute symlinks are followed inside
    /// the root. An upgrade may change them, so the result should not be kept.
    pub fn locate(&self, path: impl AsRef<Path>) -> PathBuf {
        let path = path.as_ref();
        if self.root == Path::new("/") {
            return path.to_owned();
        }
        let real = Root::new(&self.root).ok().and_then(|root| root.real_path(path));
        real.unwrap_or_else(|| self.root.join(path.strip_prefix("/").unwrap_or(path)))
    }

    /// The names in one of the node's directories, sorted.
    pub fn names_in(&self, directory: impl AsRef<Path>) -> Vec<String> {
        let entries = fs::read_dir(self.locate(directory)).into_iter().flatten().flatten();
        let mut names: Vec<_> =
            entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.sort();
        names
    }

    /// What the node calls a path that [`locate`](Self::locate) gave.
    pub fn as_on_node(&self, located: PathBuf) -> PathBuf {
        located.strip_prefix(&self.root).map_or(located.clone(), |rest| Path::new("/").join(rest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_absolute_symlink_is_followed_inside_the_root() {
        let top = tempfile::tempdir().unwrap();
        let top = top.path().canonicalize().unwrap();
        fs::create_dir_all(top.join("mnt/disk/docker")).unwrap();
        std::os::unix::fs::symlink("/mnt/disk", top.join("data")).unwrap();
        let node = NodeFiles::under(&top);
        assert_eq!(node.locate("/data/docker"), top.join("mnt/disk/docker"));
        assert_eq!(node.locate("/missing"), top.join("missing"));
        assert_eq!(node.names_in("/data"), ["docker"]);
        assert_eq!(node.as_on_node(node.locate("/data")), Path::new("/mnt/disk"));
    }
}
