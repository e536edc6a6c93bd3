//! Passes changes, from fanotify or inotify, to the keepers of the workloads that claim them.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt as _, sync::Arc};

use rustix::fs::inotify::ReadFlags;

use super::Observer;
use crate::{
    kernel::fanotify::{Named, mask},
    watch::{
        keeper::{Change, Entry},
        marks::CHANGES,
    },
    workload::Position,
};

impl Observer<'_> {
    /// True if the queue was emptied.
    pub(super) fn read_changes(&mut self, buffer: &mut [u8]) -> bool {
        let Some(group) = &self.watch.marks.changes else { return true };
        let (events, first, emptied) = self.read(CHANGES, group, buffer);
        for (event, index) in events.zip(first.index..) {
            if event.mask & mask::OVERFLOW != 0 {
                self.overflowed();
                continue;
            }
            let subjects = event.subjects();
            let entry = |named: Named<'_>| Entry {
                directory: named.directory,
                name: OsStr::from_bytes(named.name).to_owned(),
            };
            self.dispatch(Change {
                mask: event.mask,
                file: subjects.file,
                entry: subjects.entry.map(entry),
                old_entry: subjects.old_entry.map(entry),
                actor: self.actor(event.pid, Position { index, ..first }),
            });
        }
        emptied
    }

    /// True if there was nothing to read.
    pub(super) fn read_inotify(&self) -> bool {
        let batch = self.watch.marks.inotify.read();
        let emptied = batch.is_empty();
        let mut events = batch.into_iter().peekable();
        while let Some(event) = events.next() {
            if event.flags.contains(ReadFlags::QUEUE_OVERFLOW) {
                self.overflowed();
            }
            let Some(id) = self.watch.marks.watched(event.watch) else { continue };
            let bits = [
                (ReadFlags::CREATE, mask::CREATE),
                (ReadFlags::DELETE, mask::DELETE),
                (ReadFlags::MOVED_FROM | ReadFlags::MOVED_TO, mask::RENAME),
                (ReadFlags::MODIFY, mask::MODIFY),
                (ReadFlags::ATTRIB, mask::ATTRIB),
                (ReadFlags::DELETE_SELF, mask::DELETE_SELF),
                (ReadFlags::ISDIR, mask::ON_DIRECTORY),
            ];
            let mut change = Change {
                mask: bits
                    .iter()
                    .filter(|(flags, _)| event.flags.intersects(*flags))
                    .map(|(_, bit)| bit)
                    .sum(),
                file: event.name.is_none().then_some(id),
                entry: event.name.map(|name| Entry { directory: id, name }),
                old_entry: None,
                actor: None,
            };
            if event.flags.contains(ReadFlags::MOVED_FROM) {
                let to = events.next_if(|next| {
                    next.flags.contains(ReadFlags::MOVED_TO) && next.cookie == event.cookie
                });
                let to = to.and_then(|to| {
                    Some(Entry { directory: self.watch.marks.watched(to.watch)?, name: to.name? })
                });
                change.old_entry = std::mem::replace(&mut change.entry, to);
            }
            self.dispatch(change);
        }
        emptied
    }

    fn dispatch(&self, change: Change) {
        let directories = change.entry.iter().chain(&change.old_entry).map(|entry| entry.directory);
        let claimants = self.watch.marks.claimants(directories.chain(change.file));
        let change = Arc::new(change);
        claimants.iter().for_each(|guard| guard.inbox.post_change(&change));
    }
}
