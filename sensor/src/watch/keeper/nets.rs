//! Nets: marks on a whole mount, which catch the opens in directories that are too new to be marked.

use std::{
    collections::HashMap,
    os::fd::{AsFd as _, OwnedFd},
    path::{Path, PathBuf},
};

use super::{coverage::Coverage, node::Found};
use crate::{
    kernel::{
        fanotify::Scope,
        file::{self, FileId},
    },
    watch::marks::{Shape, Spot, Wants},
};

pub struct Net {
    spot: Spot,
    wants: Wants,
    /// A directory on its mount.
    path: PathBuf,
}

impl Coverage {
    /// Spreads a net over the mount of a directory. Only an overlay of the workload's own takes it
    /// on the whole file system: on a volume that would catch the host's opens too.
    pub fn spread_net(&mut self, directory: &Found, path: &Path, wants: Wants) {
        let scope = if self.is_own_overlay(directory.attributes.inode) {
            Scope::FileSystem
        } else {
            Scope::Mount
        };
        let spot = Spot {
            id: FileId::of_mount(directory.attributes.mount),
            shape: Shape::Net(scope),
            inotify: false,
            remote: directory.spot.remote,
        };
        if wants.is_empty() || self.guard.workload.is_host() {
            return;
        }
        let net = self.nets.entry(spot.id).or_insert_with(|| Net {
            spot,
            wants: Wants::empty(),
            path: path.to_owned(),
        });
        if !net.wants.contains(wants) {
            net.wants |= wants;
            if scope == Scope::FileSystem && wants.contains(Wants::GATE) {
                self.tour.begin();
            }
            if let Err(error) =
                self.watch.marks.claim(&self.guard, spot, wants, directory.fd.as_fd())
            {
                self.note_gap(path, format!("cannot mark its mount: {error}"));
            }
        }
    }

    /// Takes in what is no longer wanted of the nets that were spread before.
    pub fn narrow_nets(&self, before: &HashMap<FileId, Net>) {
        for (&id, net) in before {
            let on_it = |fd: &OwnedFd| {
                file::attributes(fd.as_fd()).is_ok_and(|now| FileId::of_mount(now.mount) == id)
            };
            let way = net.path.ancestors().filter_map(|path| self.root.open(path).ok()).find(on_it);
            let kept =
                self.nets.get(&id).map_or(Wants::empty(), |net| self.with_overlap(net.wants));
            self.watch.marks.narrow(
                &self.guard,
                net.spot,
                kept,
                way.as_ref().map(|fd| fd.as_fd()).as_slice(),
            );
        }
    }
}
