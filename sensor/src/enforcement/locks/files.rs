//! The locks that the kernel has for one container, by file.

use std::collections::HashMap;

use sensor_common::locks::{File, Lock, SLOTS, Slot};
use sensor_kernel::{ebpf::Lsm, file::FileId};

use super::{
    share::{self, Share},
    wanted::Wanted,
};

struct Locked {
    id: FileId,
    locks: Vec<Lock>,
    /// For those of them that are a tenant's.
    share: Share,
}

/// A deleted file's number may go to a new file before the watcher has heard of the deletion, so both
/// ways are kept.
pub struct LockedFiles {
    owner: u64,
    by_number: HashMap<File, Locked>,
    /// With a time at which the number was this file's.
    numbers: HashMap<FileId, (File, u64)>,
}

impl LockedFiles {
    pub fn new(owner: u64) -> Self {
        Self { owner, by_number: HashMap::new(), numbers: HashMap::new() }
    }

    pub fn ids(&self) -> impl Iterator<Item = FileId> {
        self.numbers.keys().copied()
    }

    pub fn id_of(&self, file: File) -> Option<FileId> {
        Some(self.by_number.get(&file)?.id)
    }

    pub fn number_of(&self, id: FileId) -> Option<(File, u64)> {
        self.numbers.get(&id).copied()
    }

    fn slot(&self, file: File, index: usize) -> Slot {
        Slot { owner: self.owner, file, index: index as u64 }
    }

    /// The error says why some are not in force.
    pub fn set(
        &mut self,
        lsm: &Lsm,
        id: FileId,
        (file, since): (File, u64),
        wanted: Wanted,
    ) -> Result<(), String> {
        let (before, mut share) = match self.by_number.remove(&file) {
            Some(old) => {
                self.numbers.remove(&old.id);
                (old.locks, old.share)
            }
            None => (Vec::new(), Share::of(&share::LOCKS)),
        };
        let mut outcome = Ok(());
        let Wanted { base: mut locks, mut tenant } = wanted;
        if locks.len() + tenant.len() > SLOTS as usize {
            outcome = Err(format!("more than {SLOTS} rules meet in this directory"));
            locks.truncate(SLOTS as usize);
            tenant.truncate(SLOTS as usize - locks.len());
        }
        if share.resize(tenant.len()) < tenant.len() {
            outcome = Err("tenants' rules lock too many files on this node".to_owned());
        }
        locks.extend(tenant.into_iter().take(share.size()));
        for (index, lock) in locks.iter_mut().enumerate() {
            lock.since = since;
            if before.get(index) != Some(lock)
                && let Err(error) = lsm.locks.put(self.slot(file, index), *lock)
            {
                outcome = Err(format!("the kernel takes no more locks: {error}"));
            }
        }
        (locks.len()..before.len()).for_each(|index| lsm.locks.remove(self.slot(file, index)));
        if !locks.is_empty() {
            self.numbers.insert(id, (file, since));
            self.by_number.insert(file, Locked { id, locks, share });
        }
        outcome
    }

    pub fn clear(&mut self, lsm: &Lsm, id: FileId) {
        if let Some(number) = self.number_of(id) {
            let _ = self.set(lsm, id, number, Wanted::default());
        }
    }
}
