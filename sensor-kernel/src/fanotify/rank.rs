//! Orders the descriptors of permission groups, so that a killed process can close them.
//!
//! The kernel asks groups one after another. An open that waits in one pins the marks of those that
//! are yet to be asked, inotify's too, and closing any of these waits for that open. A dying process
//! closes its descriptors one by one, the highest first. If it comes to a later group before an
//! earlier one, it and the opener wait for each other for ever.
//!
//! So the sooner a group is asked, the higher its descriptor, in each process that has one.

use std::os::fd::{OwnedFd, RawFd};

use serde::{Deserialize, Serialize};

use crate::descriptors;

/// How many permission groups a sensor has.
pub const SET: usize = 4;

/// A higher one is asked sooner. Groups that only notify have the lowest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Rank(pub(super) u8);

impl Rank {
    pub(super) fn place(self, fd: OwnedFd) -> OwnedFd {
        let top = descriptors::limit().min(1024);
        // A quarter of the numbers, as the groups of several crashed processes may share a rank.
        let lowest = top - (2 * SET as RawFd + 1 - RawFd::from(self.0)) * (top / 32);
        if self.0 == 0 { fd } else { rustix::io::fcntl_dupfd_cloexec(&fd, lowest).unwrap_or(fd) }
    }
}
