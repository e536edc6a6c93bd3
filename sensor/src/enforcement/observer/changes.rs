//! Passes changes, from fanotify or inotify, to the watchers of the workloads that claim them.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt as _, sync::Arc};

use rustix::fs::inotify::ReadFlags;
use sensor_kernel::{
    fanotify::{Named, mask},
    file::FileId,
    inotify,
};

use super::actors::Actors;
use crate::{
    enforcement::{
        guard::Guards,
        inbox::{Change, Entry, Input},
        marks::Marks,
    },
    reporting::metrics::{METRICS, Stage},
    workload::Queue,
};

/// inotify's events, each with the one of fanotify that it is taken for.
const EQUIVALENTS: [(ReadFlags, u64); 7] = [
    (ReadFlags::CREATE, mask::CREATE),
    (ReadFlags::DELETE, mask::DELETE),
    (ReadFlags::MOVED_FROM.union(ReadFlags::MOVED_TO), mask::RENAME),
    (ReadFlags::MODIFY, mask::MODIFY),
    (ReadFlags::ATTRIB, mask::ATTRIB),
    (ReadFlags::DELETE_SELF, mask::DELETE_SELF),
    (ReadFlags::ISDIR, mask::ON_DIRECTORY),
];

/// True if the queue was emptied.
pub fn read_fanotify(
    marks: &Marks,
    guards: &Guards,
    actors: &mut Actors,
    buffer: &mut [u8],
) -> bool {
    let Some(group) = &marks.changes else { return true };
    let (events, emptied) = actors.read(Queue::Changes, group, buffer);
    for (event, position) in events {
        if event.mask & mask::OVERFLOW != 0 {
            overflowed(guards);
            continue;
        }
        let subjects = event.subjects();
        let entry = |named: Named<'_>| Entry {
            directory: named.directory,
            name: OsStr::from_bytes(named.name).to_owned(),
        };
        let change = Change {
            mask: event.mask,
            file: subjects.file,
            entry: subjects.entry.map(entry),
            old_entry: subjects.old_entry.map(entry),
            actor: actors.at(event.pid, position),
        };
        dispatch(marks, change);
    }
    emptied
}

/// True if there was nothing to read.
pub fn read_inotify(marks: &Marks, guards: &Guards) -> bool {
    let batch = marks.inotify.read();
    let emptied = batch.is_empty();
    let has_overflowed = batch.iter().any(|event| event.flags.contains(ReadFlags::QUEUE_OVERFLOW));
    for change in from_inotify(batch, |watch| marks.watched(watch)) {
        dispatch(marks, change);
    }
    if has_overflowed {
        overflowed(guards);
    }
    emptied
}

/// The two halves of a rename become one change.
fn from_inotify(
    batch: Vec<inotify::Event>,
    watched: impl Fn(inotify::Watch) -> Option<FileId>,
) -> Vec<Change> {
    let mut changes = Vec::new();
    let mut events = batch.into_iter().peekable();
    while let Some(event) = events.next() {
        let Some(id) = watched(event.watch) else { continue };
        let bits = EQUIVALENTS.iter().filter(|(flags, _)| event.flags.intersects(*flags));
        let mut change = Change {
            mask: bits.map(|(_, bit)| bit).sum(),
            file: event.name.is_none().then_some(id),
            entry: event.name.map(|name| Entry { directory: id, name }),
            old_entry: None,
            actor: None,
        };
        if event.flags.contains(ReadFlags::MOVED_FROM) {
            let to = events.next_if(|next| {
                next.flags.contains(ReadFlags::MOVED_TO) && next.cookie == event.cookie
            });
            let to =
                to.and_then(|to| Some(Entry { directory: watched(to.watch)?, name: to.name? }));
            change.old_entry = std::mem::replace(&mut change.entry, to);
        }
        changes.push(change);
    }
    changes
}

fn dispatch(marks: &Marks, change: Change) {
    let directories = change.entry.iter().chain(&change.old_entry).map(|entry| entry.directory);
    let claimants = marks.claimants(directories.chain(change.file));
    let change = Arc::new(change);
    claimants.iter().for_each(|guard| guard.inbox.post_change(&change));
}

/// The kernel has lost events, so every watcher has to look for what it missed.
fn overflowed(guards: &Guards) {
    METRICS.lose(Stage::Kernel, 1);
    guards.all().iter().for_each(|guard| guard.inbox.order(Input::Missed));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_two_halves_of_one_rename_are_joined() {
        let event = |flags, cookie, name: &str| inotify::Event {
            watch: inotify::Watch(1),
            flags,
            cookie,
            name: Some(name.into()),
        };
        let batch = vec![
            event(ReadFlags::MOVED_FROM, 7, "a"),
            event(ReadFlags::MOVED_TO, 7, "b"),
            event(ReadFlags::MOVED_FROM, 8, "out"),
            event(ReadFlags::MOVED_TO, 9, "in"),
        ];
        let name = |entry: Option<Entry>| {
            entry.map(|it| it.name.into_string().unwrap()).unwrap_or_default()
        };
        let changes = from_inotify(batch, |_| Some(FileId::of_mount(1))).into_iter();
        let renames: Vec<_> =
            changes.map(|it| (it.mask, name(it.old_entry), name(it.entry))).collect();
        let expected = [("a", "b"), ("out", ""), ("", "in")];
        assert_eq!(
            renames,
            expected.map(|(from, to)| (mask::RENAME, from.to_owned(), to.to_owned()))
        );
    }
}
