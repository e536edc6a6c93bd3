//! Makes a sensor's permission groups, and finds the order in which the kernel asks them.

use std::{fs::File, io, os::fd::AsFd as _, thread, time::Duration};

use fanotify::low_level::{FAN_CLASS_CONTENT, FAN_CLASS_PRE_CONTENT};
use rustix::fs::MemfdFlags;

use super::{
    Answer, Group, PLAIN_EVENT, Scope, mask,
    rank::{Rank, SET},
};
use crate::file::by_descriptor;

/// Permission groups, in the order in which the kernel asks them.
///
/// A sensor's groups live beside its predecessor's for a moment. Their order is known only between
/// the kernel's two classes, so generations take turns with those.
pub fn ranked_groups(generation: u32) -> io::Result<[Group; SET]> {
    let (class, lowest) = match generation % 2 {
        0 => (FAN_CLASS_CONTENT, 1),
        _ => (FAN_CLASS_PRE_CONTENT, 1 + SET),
    };
    let groups = (0..SET).map(|_| Group::deciding(class)).collect::<io::Result<_>>()?;
    let ranks = (lowest..lowest + SET).rev().map(|rank| Rank(rank as u8));
    let ranked = as_asked(groups)?.into_iter().zip(ranks).map(|(group, rank)| group.at(rank));
    Vec::from_iter(ranked).try_into().map_err(|_| io::Error::other("a group was not asked"))
}

/// Within a class the order is that of the groups' addresses in the kernel. An open of a file that
/// nobody else has shows it.
fn as_asked(mut groups: Vec<Group>) -> io::Result<Vec<Group>> {
    let file = rustix::fs::memfd_create("rank", MemfdFlags::CLOEXEC)?;
    groups.iter().try_for_each(|group| group.mark(Scope::Inode, mask::OPEN_PERM, file.as_fd()))?;
    let path = by_descriptor(file.as_fd());
    let opener = thread::Builder::new().spawn(|| File::open(path))?;
    let mut asked = Vec::new();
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
