//! Orders the descriptors of permission groups, so that a killed process can close them.
//!
//! The kernel asks groups one after another. An open that waits in one pins the marks of those that
//! are yet to be asked, inotify's too, and closing any of these waits for that open. A dying process
//! closes its descriptors one by one, the highest first. If it comes to a later group before an
//! earlier one, it and the opener wait for each other for ever.
//!
//! So the sooner a group is asked, the higher its descriptor, in each process that has one.

use std::{
    fs::File,
    io,
    os::fd::{AsFd as _, OwnedFd, RawFd},
    thread,
    time::Duration,
};

use fanotify::low_level::{FAN_CLASS_CONTENT, FAN_CLASS_PRE_CONTENT};
use rustix::fs::MemfdFlags;
use serde::{Deserialize, Serialize};

use super::{Answer, Audit, Group, PLAIN_EVENT, Scope, mask};
use crate::kernel::{descriptors, file::by_descriptor};

/// How many permission groups a sensor has.
const SET: usize = 4;

/// A higher one is asked sooner. Groups that only notify have the lowest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Rank(u8);

impl Rank {
    fn place(self, fd: OwnedFd) -> OwnedFd {
        let top = descriptors::limit().min(1024);
        // A quarter of the numbers, as the groups of several crashed processes may share a rank.
        let lowest = top - (2 * SET as RawFd + 1 - RawFd::from(self.0)) * (top / 32);
        if self.0 == 0 { fd } else { rustix::io::fcntl_dupfd_cloexec(&fd, lowest).unwrap_or(fd) }
    }
}

impl Group {
    /// Permission groups, in the order in which the kernel asks them.
    ///
    /// A sensor's groups live beside its predecessor's for a moment. Their order is known only between
    /// the kernel's two classes, so generations take turns with those.
    pub fn ranked(generation: u32) -> io::Result<[Self; SET]> {
        let (class, lowest) = match generation % 2 {
            0 => (FAN_CLASS_CONTENT, 1),
            _ => (FAN_CLASS_PRE_CONTENT, 1 + SET),
        };
        let groups = (0..SET).map(|_| Self::deciding(class)).collect::<io::Result<_>>()?;
        let ranks = (lowest..lowest + SET).rev().map(|rank| Rank(rank as u8));
        let ranked = as_asked(groups)?.into_iter().zip(ranks);
        let ranked = ranked.map(|(group, rank)| Self { fd: rank.place(group.fd), rank, ..group });
        Vec::from_iter(ranked).try_into().map_err(|_| io::Error::other("a group was not asked"))
    }

    /// Another process's group.
    pub fn received(fd: OwnedFd, rank: Rank) -> Self {
        Self { audit: Audit::probe(fd.as_fd()), fd: rank.place(fd), by_handle: false, rank }
    }

    pub fn rank(&self) -> Rank {
        self.rank
    }
}

/// Within a class the order is that of the groups' addresses in the kernel. An open of a file that
/// nobody else has shows it.
fn as_asked(mut groups: Vec<Group>) -> io::Result<Vec<Group>> {
    let file = rustix::fs::memfd_create("rank", MemfdFlags::CLOEXEC)?;
    groups.iter().try_for_each(|group| group.mark(Scope::Inode, mask::OPEN_PERM, file.as_fd()))?;
    let path = by_descriptor(file.as_fd());
    let (opener, mut asked) = (thread::Builder::new().spawn(|| File::open(path))?, Vec::new());
    while !opener.is_finished() {
        let is_asked = |group: &Group| {
            let read = group.read(&mut [0; PLAIN_EVENT]).map(|mut all| all.next()?.file);
            read.is_ok_and(|file| {
                file.is_some_and(|it| group.answer(it.as_fd(), Answer::ALLOW).is_some())
            })
        };
        match groups.iter().position(is_asked) {
            Some(at) => asked.push(groups.swap_remove(at)),
            None => thread::sleep(Duration::from_micros(100)),
        }
    }
    asked.iter().for_each(Group::unmark_all);
    Ok(asked)
}
