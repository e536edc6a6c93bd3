//! Mount-wide marks, which catch the opens in directories that are too new to have marks of their own.

use std::{
    collections::HashMap,
    io,
    path::{Path, PathBuf},
};

use sensor_kernel::{fanotify::Scope, file::FileId};

use super::{
    needs::Needs,
    tree::{Found, Tree},
};
use crate::enforcement::marks::{Target, Wants};

struct MountMark {
    target: Target,
    wants: Wants,
    /// A directory on its mount.
    path: PathBuf,
}

#[derive(Default)]
pub struct MountMarks(HashMap<FileId, MountMark>);

impl MountMarks {
    /// Marks the mount of a directory. Only an overlay of the workload's own is marked as a whole file
    /// system: on a volume that would catch the host's opens too.
    pub fn add<T: Tree>(
        &mut self,
        tree: &mut T,
        directory: &Found<T::File>,
        path: &Path,
        wants: Wants,
    ) -> io::Result<()> {
        let is_own = tree.is_on_own_overlay(directory.attributes.inode);
        let scope = if is_own { Scope::FileSystem } else { Scope::Mount };
        let target = Target::of_mount(directory.attributes.mount, scope, directory.target.remote);
        let new = || MountMark { target, wants: Wants::empty(), path: path.to_owned() };
        let mark = self.0.entry(target.id).or_insert_with(new);
        if mark.wants.contains(wants) {
            return Ok(());
        }
        mark.wants |= wants;
        tree.mark(target, wants, &directory.file)
    }

    /// Takes off these mounts whatever is not among the marks that are `wanted` now.
    pub fn trim(&self, tree: &impl Tree, wanted: &Self, needs: &Needs) {
        for (id, mark) in &self.0 {
            let mut above = mark.path.ancestors().filter_map(|path| tree.peek(path));
            let way = above.find(|(_, now)| FileId::of_mount(now.mount) == *id);
            let kept = wanted.0.get(id).map_or(Wants::empty(), |it| needs.with_overlap(it.wants));
            tree.unmark(mark.target, kept, way.as_ref().map(|(file, _)| file).as_slice());
        }
    }
}
