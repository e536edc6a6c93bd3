//! The fanotify groups, and which workload wants which mark.
//!
//! Workloads share volumes, so a mark stays until the last of those that want it lets go.

mod inherited;
pub mod remote;
mod target;

use std::{
    collections::HashMap,
    io,
    num::NonZeroU32,
    os::fd::{AsFd as _, BorrowedFd, OwnedFd},
    sync::{Arc, Weak},
};

use parking_lot::{Mutex, MutexGuard};
use rustix::fs::{MemfdFlags, inotify::WatchFlags};
use sensor_common::QUEUES;
use sensor_kernel::{
    fanotify::{Group, Rank, Scope, mask, ranked_groups},
    file::FileId,
    inotify::{self, Inotify},
};
use smallvec::SmallVec;

use self::target::Masks;
pub use self::{
    inherited::Inherited,
    target::{ChangeEvents, Shape, Target, Wants},
};
use crate::enforcement::guard::Guard;

type Claims = SmallVec<[(Arc<Guard>, Wants); 1]>;

#[derive(Default)]
struct ClaimTable {
    claims: HashMap<FileId, Claims>,
    watches: HashMap<FileId, inotify::Watch>,
    watched: HashMap<inotify::Watch, FileId>,
}

pub struct Marks {
    /// Decides opens of marked files, and of the files of marked directories.
    pub gate: Group,
    /// Decides opens under a mount-wide mark, and execs under `block_drift`. It is apart because its ignore
    /// marks would silence the gate's mark on a guarded file that is linked into an ignored directory.
    pub mount_gate: Group,
    /// These two take the place of `gate` and `mount_gate`, and of `opens`, on file systems that may hang.
    pub remote_gate: Group,
    pub remote_opens: Group,
    /// Makes the execs of runtime binaries wait.
    pub start_barrier: Group,
    /// Tells of opens, outside Protect.
    pub opens: Group,
    /// Tells who wrote a file under a mount-wide mark, in a directory that was too new to tell of it.
    pub closes: Group,
    /// Tells of changes. `None` on old kernels, and where the user chose inotify.
    pub changes: Option<Group>,
    /// See [`anchor`].
    _anchor: OwnedFd,
    pub inotify: Inotify,
    table: Mutex<ClaimTable>,
    /// A lock for each file system that may hang, which is kept across calls in place of the table's.
    remote_locks: Mutex<HashMap<NonZeroU32, Weak<Mutex<()>>>>,
}

/// An event that nobody else asks for, so that its mark can come and go with no harm to another.
const UNUSED_EVENT: u64 = mask::MOVE_SELF;

/// From Linux 6.8 an empty group takes a mark on FUSE or a btrfs subvolume, and then none on any other
/// file system. A mark on a file of our own keeps it from ever being empty.
fn anchor(changes: Option<&Group>) -> io::Result<OwnedFd> {
    let file = rustix::fs::memfd_create("anchor", MemfdFlags::CLOEXEC)?;
    if let Some(group) = changes {
        let _ = group.mark(Scope::Inode, UNUSED_EVENT, file.as_fd());
    }
    Ok(file)
}

impl Marks {
    pub fn new(generation: u32, changes: Option<Group>) -> io::Result<Self> {
        let [start_barrier, gate, mount_gate, remote_gate] = ranked_groups(generation)?;
        Ok(Self {
            gate,
            mount_gate,
            remote_gate,
            remote_opens: Group::notifying()?,
            start_barrier,
            opens: Group::notifying()?,
            closes: Group::notifying()?,
            _anchor: anchor(changes.as_ref())?,
            changes,
            inotify: Inotify::new()?,
            table: Mutex::default(),
            remote_locks: Mutex::default(),
        })
    }

    /// The notification queues, in the order of [`Queue`](crate::workload::Queue).
    pub fn queues(&self) -> [BorrowedFd<'_>; QUEUES] {
        [&self.opens, &self.closes, self.changes.as_ref().unwrap_or(&self.opens)].map(Group::as_fd)
    }

    /// Every group that only notifies, with its rank.
    pub fn notifying(&self) -> impl Iterator<Item = (Rank, BorrowedFd<'_>)> {
        let groups =
            [&self.opens, &self.closes, &self.remote_opens].into_iter().chain(&self.changes);
        groups.map(|it| (it.rank(), it.as_fd())).chain([(Rank::default(), self.inotify.as_fd())])
    }

    /// How changes are heard where a file system allows both ways.
    pub fn change_events(&self) -> ChangeEvents {
        if self.changes.is_some() { ChangeEvents::Fanotify } else { ChangeEvents::Inotify }
    }

    /// Whether changes on this file's file system can be heard by handle.
    pub fn takes_handles(&self, file: BorrowedFd<'_>) -> bool {
        self.changes.as_ref().is_some_and(|changes| {
            let taken = changes.mark(Scope::Inode, UNUSED_EVENT, file).is_ok();
            changes.unmark(Scope::Inode, UNUSED_EVENT, file);
            taken
        })
    }

    fn in_each_group(
        &self,
        target: Target,
        masks: Masks,
    ) -> impl Iterator<Item = (&Group, Scope, u64)> {
        let (gate, scope) = match target.shape {
            Shape::Mount(scope) => (&self.mount_gate, scope),
            _ => (&self.gate, Scope::Inode),
        };
        let (gate, opens, closes) = match target.remote {
            Some(_) => (&self.remote_gate, &self.remote_opens, None),
            None => (gate, &self.opens, Some(&self.closes)),
        };
        let changes =
            if target.events == ChangeEvents::Inotify { None } else { self.changes.as_ref() };
        [
            (Some(gate), masks.gate),
            (Some(opens), masks.opens),
            (closes, masks.closes),
            (changes, masks.changes),
        ]
        .into_iter()
        .filter(|(_, mask)| *mask != 0)
        .filter_map(move |(group, mask)| Some((group?, scope, mask)))
    }

    fn remote_lock(&self, target: Target) -> Option<Arc<Mutex<()>>> {
        let device = target.remote?;
        let mut remote_locks = self.remote_locks.lock();
        remote_locks.retain(|_, remote_lock| remote_lock.strong_count() > 0);
        let remote_lock = remote_locks.get(&device).and_then(Weak::upgrade).unwrap_or_default();
        remote_locks.insert(device, Arc::downgrade(&remote_lock));
        Some(remote_lock)
    }

    /// Adds to what a workload hears of a target. The claim is entered first, so that no event comes
    /// without a claimant.
    pub fn claim(
        &self,
        guard: &Arc<Guard>,
        target: Target,
        wants: Wants,
        file: BorrowedFd<'_>,
    ) -> io::Result<()> {
        let remote_lock = self.remote_lock(target);
        let _remote_lock = remote_lock.as_deref().map(Mutex::lock);
        let mut table = self.table.lock();
        let claims = table.claims.entry(target.id).or_default();
        match claims.iter_mut().find(|(claimant, _)| Arc::ptr_eq(claimant, guard)) {
            Some((_, claimed)) => *claimed |= wants,
            None => claims.push((Arc::clone(guard), wants)),
        }
        let mut outcome = Ok(());
        if target.events == ChangeEvents::Inotify {
            let entries = WatchFlags::CREATE
                | WatchFlags::DELETE
                | WatchFlags::MOVED_FROM
                | WatchFlags::MOVED_TO;
            let flags = match (target.shape, wants.contains(Wants::WRITES)) {
                (Shape::File, _) => {
                    WatchFlags::MODIFY | WatchFlags::ATTRIB | WatchFlags::DELETE_SELF
                }
                (_, true) => entries | WatchFlags::MODIFY | WatchFlags::ATTRIB,
                _ if wants.contains(Wants::ENTRIES) => entries | WatchFlags::ATTRIB,
                _ => WatchFlags::ATTRIB,
            };
            let add = || self.inotify.add(file, flags);
            outcome =
                if target.remote.is_some() { MutexGuard::unlocked(&mut table, add) } else { add() }
                    .map(|watch| {
                        table.watches.insert(target.id, watch);
                        table.watched.insert(watch, target.id);
                    });
        }
        drop(table);
        // One group's refusal is no reason to go without the others.
        let marked = self
            .in_each_group(target, target.masks(wants))
            .map(|(group, scope, mask)| group.mark(scope, mask, file));
        marked.fold(outcome, Result::and)
    }

    /// Lowers a workload's claim to `kept`, and takes off the marks that nobody wants any more.
    /// `files` are the ways to the target: none if it is gone, as its marks are then.
    pub fn lower_claim(
        &self,
        guard: &Arc<Guard>,
        target: Target,
        kept: Wants,
        files: &[BorrowedFd<'_>],
    ) {
        // A lock is kept throughout, or we could take off a mark that another has just asked for.
        let remote_lock = self.remote_lock(target);
        let _remote_lock = remote_lock.as_deref().map(Mutex::lock);
        let mut table = self.table.lock();
        let Some(claims) = table.claims.get_mut(&target.id) else { return };
        let united =
            |claims: &Claims| target.masks(claims.iter().map(|(_, wants)| *wants).collect());
        let before = united(claims);
        claims.retain_mut(|(claimant, claimed)| {
            if Arc::ptr_eq(claimant, guard) {
                *claimed &= kept;
            }
            !claimed.is_empty()
        });
        let after = united(claims);
        if claims.is_empty() {
            table.claims.remove(&target.id);
            if let Some(watch) = table.watches.remove(&target.id) {
                table.watched.remove(&watch);
                self.inotify.remove(watch);
            }
        }
        let surplus = Masks {
            gate: before.gate & !after.gate,
            opens: before.opens & !after.opens,
            closes: before.closes & !after.closes,
            changes: before.changes & !after.changes,
        };
        let _table = target.remote.is_none().then_some(table);
        for (group, scope, mask) in self.in_each_group(target, surplus) {
            files.iter().for_each(|file| group.unmark(scope, mask, *file));
        }
    }

    /// Whether the kernel still has the marks by which a target's opens are heard.
    pub fn hears_opens(&self, target: Target, wants: Wants, file: BorrowedFd<'_>) -> bool {
        let Masks { gate, opens, .. } = target.masks(wants & (Wants::GATE | Wants::OPENS));
        let mut groups = self.in_each_group(target, Masks { gate, opens, ..Masks::default() });
        groups.all(|(group, scope, _)| group.has_mark(scope, file))
    }

    /// Has no open of this file heard, until it is modified or [`unignore_file`](Self::unignore_file) is called.
    pub fn ignore_file(&self, opens: Wants, file: BorrowedFd<'_>) {
        let (group, mask) = if opens == Wants::GATE {
            (&self.gate, mask::OPEN_PERM)
        } else {
            (&self.opens, mask::OPEN)
        };
        // Without evictable marks, as before Linux 5.19, its opens only cost more.
        let _ = group.ignore_file(mask, file);
    }

    pub fn unignore_file(&self, file: BorrowedFd<'_>) {
        self.gate.unignore_file(mask::OPEN_PERM, file);
        self.opens.unignore_file(mask::OPEN, file);
    }

    /// The workloads that have claimed any of these.
    pub fn claimants(&self, ids: impl IntoIterator<Item = FileId>) -> SmallVec<[Arc<Guard>; 2]> {
        let table = self.table.lock();
        let mut found = SmallVec::<[Arc<Guard>; 2]>::new();
        for (guard, _) in ids.into_iter().filter_map(|id| table.claims.get(&id)).flatten() {
            if !found.iter().any(|known| Arc::ptr_eq(known, guard)) {
                found.push(Arc::clone(guard));
            }
        }
        found
    }

    pub fn watched(&self, watch: inotify::Watch) -> Option<FileId> {
        self.table.lock().watched.get(&watch).copied()
    }

    /// How many files, directories and mounts are marked.
    pub fn count(&self) -> usize {
        self.table.lock().claims.len()
    }
}
