//! The files of one workload whose opens matter, by their inodes.

use std::sync::{
    LazyLock,
    atomic::{AtomicIsize, AtomicU64, Ordering::Relaxed},
};

use sensor_kernel::file::Inode;

use super::files::{Guarded, Identity};

/// Those of all workloads, as a table that takes no lock needs up to 32 kB even when it is empty.
static ALL: LazyLock<papaya::HashMap<(u64, Inode), Guarded>> = LazyLock::new(papaya::HashMap::new);

pub struct KnownFiles {
    /// No other has it, so workloads that share a volume each have their own entry for a file.
    owner: u64,
    /// It can be below zero for a moment, if a removal overtakes the count of its insertion.
    count: AtomicIsize,
}

impl Default for KnownFiles {
    fn default() -> Self {
        static OWNERS: AtomicU64 = AtomicU64::new(0);
        Self { owner: OWNERS.fetch_add(1, Relaxed), count: 0.into() }
    }
}

impl KnownFiles {
    pub fn get(&self, inode: Inode) -> Option<Guarded> {
        ALL.pin().get(&(self.owner, inode)).cloned()
    }

    pub fn count(&self) -> usize {
        self.count.load(Relaxed).try_into().unwrap_or(0)
    }

    pub fn insert(&self, inode: Inode, file: Guarded) {
        if ALL.pin().insert((self.owner, inode), file).is_none() {
            self.count.fetch_add(1, Relaxed);
        }
    }

    /// It leaves the entry of a later file that has the same inode.
    pub fn remove(&self, inode: Inode, identity: Identity) {
        let all = ALL.pin();
        let removed = all.remove_if(&(self.owner, inode), |_, known| known.identity == identity);
        if matches!(removed, Ok(Some(_))) {
            self.count.fetch_sub(1, Relaxed);
        }
    }

    /// This goes through the files of all workloads.
    pub fn retain(&self, keep: impl Fn(Inode) -> bool) {
        for ((owner, inode), file) in &ALL.pin() {
            if *owner == self.owner && !keep(*inode) {
                self.remove(*inode, file.identity);
            }
        }
    }
}

impl Drop for KnownFiles {
    /// The watcher has removed all that it knew of, so there are seldom any.
    fn drop(&mut self) {
        if self.count() > 0 {
            self.retain(|_| false);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn inode(number: u64) -> Inode {
        Inode { device: 1, number }
    }

    fn born(at: i64) -> Guarded {
        Guarded { identity: Identity::Born(at), changed: at, names: <_>::default() }
    }

    #[test]
    fn a_workload_sees_and_removes_only_its_own_and_leaves_none_behind() {
        let [first, second] = [(); 2].map(|()| KnownFiles::default());
        for (files, number, at) in
            [(&first, 1, 9), (&first, 1, 10), (&first, 2, 11), (&second, 1, 12)]
        {
            files.insert(inode(number), born(at));
        }
        let changed = |files: &KnownFiles| [1, 2].map(|it| Some(files.get(inode(it))?.changed));
        first.remove(inode(1), Identity::Born(9));
        assert_eq!((first.count(), changed(&first)), (2, [Some(10), Some(11)]));
        first.retain(|it| it == inode(2));
        assert_eq!((first.count(), changed(&first)), (1, [None, Some(11)]));

        let owner = first.owner;
        drop(first);
        assert!(ALL.pin().keys().all(|(it, _)| *it != owner));
        assert_eq!((second.count(), changed(&second)), (1, [Some(12), None]));
    }
}
