//! What takes marks, what is to be heard of it, and the masks that follow from the two.

#![forbid(clippy::disallowed_methods)]

use std::num::NonZeroU32;

use sensor_kernel::{
    fanotify::{Scope, mask},
    file::{FileId, Inode},
};
use serde::Serialize;

bitflags::bitflags! {
    /// What is to be heard of a file, or of the files of a directory or mount.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Wants: u8 {
        /// A directory's entries coming and going, and its own attributes.
        const ENTRIES = 1;
        /// Changes to contents and attributes.
        const WRITES = 2;
        /// Opens, after the fact.
        const OPENS = 4;
        /// Opens, which wait.
        const GATE = 8;
        /// A directory's own attributes, which its parent does not tell of.
        const ATTRIBUTES = 16;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    File,
    Directory,
    /// A whole mount or file system: it catches the opens in directories that are too new to be marked.
    Mount(Scope),
}

/// How changes are heard. fanotify needs a file system that has file handles.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum ChangeEvents {
    #[default]
    Fanotify,
    Inotify,
}

/// Something that takes marks.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    pub id: FileId,
    pub shape: Shape,
    pub(super) events: ChangeEvents,
    /// Its device, if its file system may hang.
    pub remote: Option<NonZeroU32>,
}

/// The mask of a target in each group.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Masks {
    pub gate: u64,
    pub opens: u64,
    pub closes: u64,
    pub changes: u64,
}

impl Target {
    /// `handle` is its id, if its file system tells of changes by handle.
    pub fn new(
        handle: Option<FileId>,
        inode: Inode,
        shape: Shape,
        remote: Option<NonZeroU32>,
    ) -> Self {
        let events = if handle.is_some() { ChangeEvents::Fanotify } else { ChangeEvents::Inotify };
        Self { id: handle.unwrap_or(FileId::of_inode(inode)), shape, events, remote }
    }

    pub fn of_mount(mount: u64, scope: Scope, remote: Option<NonZeroU32>) -> Self {
        let id = FileId::of_mount(mount);
        Self { id, shape: Shape::Mount(scope), events: ChangeEvents::default(), remote }
    }

    /// Whether a change of its attributes comes twice: as its own event, and as one of its directory's entries.
    pub fn repeats_attributes(self) -> bool {
        self.events == ChangeEvents::Inotify
    }

    /// Whether the events of its entries say which process has caused them.
    pub fn names_processes(self) -> bool {
        self.events == ChangeEvents::Fanotify
    }

    pub fn masks(self, wants: Wants) -> Masks {
        let when = |want, bits| if wants.contains(want) { bits } else { 0 };
        let writes = when(Wants::WRITES, mask::MODIFY | mask::CLOSE_WRITE);
        let mut masks = Masks {
            gate: when(Wants::GATE, mask::OPEN_PERM),
            // inotify names no process, so the writer is heard here.
            opens: when(Wants::OPENS, mask::OPEN | mask::CLOSE_WRITE)
                | if self.events == ChangeEvents::Inotify { writes } else { 0 },
            closes: 0,
            changes: writes | when(Wants::WRITES, mask::ATTRIB),
        };
        match self.shape {
            Shape::File => masks.changes |= when(Wants::WRITES, mask::DELETE_SELF),
            Shape::Directory => {
                for bits in [&mut masks.gate, &mut masks.opens, &mut masks.changes] {
                    *bits |= if *bits == 0 { 0 } else { mask::ON_CHILD };
                }
                let entries =
                    mask::CREATE | mask::DELETE | mask::RENAME | mask::ATTRIB | mask::ON_DIRECTORY;
                masks.changes |= when(Wants::ENTRIES, entries);
                masks.changes |= when(Wants::ATTRIBUTES, mask::ATTRIB | mask::ON_DIRECTORY);
            }
            Shape::Mount(_) => {
                masks.closes = when(Wants::WRITES, mask::CLOSE_WRITE);
                masks.changes = 0;
            }
        }
        masks
    }
}

impl Wants {
    /// These if the condition is true, and else none.
    pub fn when(self, condition: bool) -> Self {
        if condition { self } else { Self::empty() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHAPES: [Shape; 3] = [Shape::File, Shape::Directory, Shape::Mount(Scope::Mount)];

    fn masks(shape: Shape, wants: Wants) -> Masks {
        Target { id: FileId::of_mount(1), shape, events: ChangeEvents::default(), remote: None }
            .masks(wants)
    }

    #[test]
    fn only_the_gates_mark_makes_an_open_wait() {
        for shape in SHAPES {
            assert_eq!(masks(shape, Wants::empty()), Masks::default());
            assert_eq!(masks(shape, Wants::all() - Wants::GATE).gate, 0);
            let for_children = if shape == Shape::Directory { mask::ON_CHILD } else { 0 };
            let expected = Masks { gate: mask::OPEN_PERM | for_children, ..Masks::default() };
            assert_eq!(masks(shape, Wants::GATE), expected);
        }
    }

    #[test]
    fn a_directory_tells_of_its_files_writes_only_when_that_is_wanted() {
        let of_children = mask::MODIFY | mask::ON_CHILD;
        assert_eq!(masks(Shape::Directory, Wants::ENTRIES).changes & of_children, 0);
        assert_eq!(masks(Shape::Directory, Wants::WRITES).changes & of_children, of_children);
    }
}
