//! The allowed opens of one read, which are answered together.
//!
//! Each reply wakes every opener that waits in the group, and all but one go back to sleep. When the
//! replies follow each other at once, most of the woken find theirs.

use std::{cell::RefCell, os::fd::AsFd as _};

use sensor_kernel::fanotify::{Answer, Group, LARGEST_BATCH};
use smallvec::SmallVec;

use super::open::Open;

#[derive(Default)]
pub struct Allowed(RefCell<SmallVec<[Open; LARGEST_BATCH]>>);

impl Allowed {
    pub fn add(&self, open: Open) {
        self.0.borrow_mut().push(open);
    }

    pub fn answer(&self, group: &Group) {
        let mut opens = self.0.borrow_mut();
        if !opens.is_empty() {
            group.allow_all(opens.iter().map(|open| open.file.as_fd()));
            opens.drain(..).for_each(|open| open.count(Answer::ALLOW));
        }
    }
}
