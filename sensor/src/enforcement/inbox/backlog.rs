//! Keeps the changes of a storm in little memory, so that their counts stay true.
//!
//! Changes that differ only in the entry's name are kept as one, with a list of names. Their order
//! is lost, which the watcher makes up for with a scan when the storm is over.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt as _, sync::Arc};

use sensor_kernel::fanotify::mask;

use super::input::{Change, Entry};

const MAX_RUNS: usize = 256;
const MAX_BYTES: usize = 32 << 20;

#[derive(Default)]
pub struct Backlog {
    /// Each with its names, which end in NULs.
    runs: Vec<(Arc<Change>, Vec<u8>)>,
    bytes: usize,
}

fn alike(a: &Change, b: &Change) -> bool {
    let key = |change: &Change| {
        let process = change.actor.as_ref().map(|actor| Arc::as_ptr(&actor.process));
        (change.mask, change.entry.as_ref().map(|entry| entry.directory), process)
    };
    key(a) == key(b)
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// False if there is no room, or the change is of a kind whose order matters.
    pub fn add(&mut self, change: &Arc<Change>) -> bool {
        let Some(Entry { name, .. }) = &change.entry else { return false };
        if change.mask & (mask::RENAME | mask::ON_DIRECTORY) != 0 || self.bytes > MAX_BYTES {
            return false;
        }
        let has_room = self.runs.len() < MAX_RUNS;
        let run = match self.runs.iter_mut().rfind(|(model, _)| alike(model, change)) {
            Some(run) => run,
            None if has_room => self.runs.push_mut((Arc::clone(change), Vec::new())),
            None => return false,
        };
        run.1.extend(name.as_bytes().iter().chain(&[0]));
        self.bytes += name.len() + 1;
        true
    }

    pub fn for_each(self, mut take: impl FnMut(&Change)) {
        for (model, names) in self.runs {
            for name in names.split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
                let renamed = |entry: &Entry| Entry {
                    directory: entry.directory,
                    name: OsStr::from_bytes(name).to_owned(),
                };
                let entry = model.entry.as_ref().map(renamed);
                take(&Change {
                    mask: model.mask,
                    file: None,
                    entry,
                    old_entry: None,
                    actor: model.actor.clone(),
                });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use sensor_kernel::file::FileId;

    use super::*;

    proptest! {
        #![proptest_config(testbed::seeded())]

        #[test]
        fn it_gives_back_each_change_that_it_took_and_takes_no_rename(
            changes in prop::collection::vec((0..3usize, 0..3u64, "[a-c]{1,3}"), 0..50)
        ) {
            let mut backlog = Backlog::default();
            let mut taken = Vec::new();
            for (kind, directory, name) in changes {
                let mask = [mask::CREATE, mask::DELETE, mask::RENAME][kind];
                let entry = Some(Entry { directory: FileId::of_mount(directory), name: name.into() });
                let change = Arc::new(Change { mask, file: None, entry, old_entry: None, actor: None });
                prop_assert_eq!(backlog.add(&change), mask != mask::RENAME);
                if mask != mask::RENAME {
                    taken.push(format!("{change:?}"));
                }
            }
            let mut given = Vec::new();
            backlog.for_each(|change| given.push(format!("{change:?}")));
            given.sort();
            taken.sort();
            prop_assert_eq!(given, taken);
        }
    }
}
