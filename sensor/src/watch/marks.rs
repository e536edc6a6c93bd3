//! The fanotify groups, and which workload wants which mark.
//!
//! Workloads share volumes, so a mark stays until the last of those that want it lets go.

use std::{
    collections::HashMap,
    io,
    os::fd::{AsFd as _, BorrowedFd, OwnedFd},
    sync::{Arc, Weak},
};

use parking_lot::{Mutex, MutexGuard};
use rustix::fs::{MemfdFlags, inotify::WatchFlags};
use sensor_common::QUEUES;
use smallvec::SmallVec;

use super::Guard;
use crate::kernel::{
    fanotify::{Group, Scope, mask},
    file::FileId,
    inotify::{self, Inotify},
};

pub const OPENS: usize = 0;
pub const CLOSES: usize = 1;
pub const CHANGES: usize = 2;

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
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    File,
    Directory,
    /// A whole mount or file system: the net under directories that are too new to be marked.
    Net(Scope),
}

/// Something that takes marks.
#[derive(Clone, Copy, Debug)]
pub struct Spot {
    pub id: FileId,
    pub shape: Shape,
    /// Its changes are heard through inotify.
    pub inotify: bool,
    /// Its device, if its file system may hang.
    pub remote: Option<u64>,
}

/// The mask of a spot in each group.
#[derive(Default)]
struct Masks {
    gate: u64,
    opens: u64,
    closes: u64,
    changes: u64,
}

impl Spot {
    fn masks(self, wants: Wants) -> Masks {
        let when = |want, bits| if wants.contains(want) { bits } else { 0 };
        let writes = when(Wants::WRITES, mask::MODIFY | mask::CLOSE_WRITE);
        let mut masks = Masks {
            gate: when(Wants::GATE, mask::OPEN_PERM),
            // inotify names no process, so the writer is heard here.
            opens: when(Wants::OPENS, mask::OPEN | mask::CLOSE_WRITE)
                | if self.inotify { writes } else { 0 },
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
            }
            Shape::Net(_) => {
                (masks.closes, masks.changes) = (when(Wants::WRITES, mask::CLOSE_WRITE), 0)
            }
        }
        masks
    }
}

type Claims = SmallVec<[(Arc<Guard>, Wants); 1]>;

#[derive(Default)]
struct Ledger {
    claims: HashMap<FileId, Claims>,
    watches: HashMap<FileId, inotify::Watch>,
    watched: HashMap<inotify::Watch, FileId>,
}

pub struct Marks {
    /// Decides opens of marked files, and of the files of marked directories.
    pub gate: Group,
    /// Decides opens under a net. It is apart because its ignore marks would silence the gate's
    /// mark on a guarded file that is linked into an ignored directory.
    pub net: Group,
    /// These two take the place of `gate` and `net`, and of `opens`, on file systems that may hang.
    pub remote_gate: Group,
    pub remote_opens: Group,
    /// Holds the execs of runtime binaries.
    pub hold: Group,
    /// Tells of opens, outside Protect.
    pub opens: Group,
    /// Tells who wrote a file under a net, in a directory that was too new to tell of it.
    pub closes: Group,
    /// Tells of changes. `None` on old kernels, and where the user chose inotify.
    pub changes: Option<Group>,
    /// See [`anchor`].
    _anchor: OwnedFd,
    pub inotify: Inotify,
    ledger: Mutex<Ledger>,
    /// A lock for each file system that may hang, which is held across calls in place of the ledger's.
    turns: Mutex<HashMap<u64, Weak<Mutex<()>>>>,
}

/// An event that nobody else asks for, so that its mark can come and go with no harm to another.
const UNUSED_EVENT: u64 = fanotify::low_level::FAN_MOVE_SELF;

/// From Linux 6.8 an empty group takes a mark on FUSE or a btrfs subvolume, and then none on any other
/// file system. A mark on a file of our own keeps it from ever being empty.
fn anchor(changes: Option<&Group>) -> io::Result<OwnedFd> {
    let file = rustix::fs::memfd_create("anchor", MemfdFlags::CLOEXEC)?;
    changes.inspect(|group| _ = group.mark(Scope::Inode, UNUSED_EVENT, file.as_fd()));
    Ok(file)
}

impl Marks {
    pub fn new(generation: u32, changes: Option<Group>) -> io::Result<Self> {
        let [hold, gate, net, remote_gate] = Group::ranked(generation)?;
        Ok(Self {
            gate,
            net,
            remote_gate,
            remote_opens: Group::notifying()?,
            hold,
            opens: Group::notifying()?,
            closes: Group::notifying()?,
            _anchor: anchor(changes.as_ref())?,
            changes,
            inotify: Inotify::new()?,
            ledger: Mutex::default(),
            turns: Mutex::default(),
        })
    }

    /// The notification queues, by the indices [`OPENS`], [`CLOSES`] and [`CHANGES`].
    pub fn queues(&self) -> [BorrowedFd<'_>; QUEUES] {
        [&self.opens, &self.closes, self.changes.as_ref().unwrap_or(&self.opens)].map(Group::as_fd)
    }

    /// Whether changes on this file's file system can be heard by handle.
    pub(super) fn takes_handles(&self, file: BorrowedFd<'_>) -> bool {
        self.changes.as_ref().is_some_and(|changes| {
            let taken = changes.mark(Scope::Inode, UNUSED_EVENT, file).is_ok();
            changes.unmark(Scope::Inode, UNUSED_EVENT, file);
            taken
        })
    }

    fn in_each_group(
        &self,
        spot: Spot,
        masks: Masks,
    ) -> impl Iterator<Item = (&Group, Scope, u64)> {
        let (gate, scope) = match spot.shape {
            Shape::Net(scope) => (&self.net, scope),
            _ => (&self.gate, Scope::Inode),
        };
        let (gate, opens, closes) = match spot.remote {
            Some(_) => (&self.remote_gate, &self.remote_opens, None),
            None => (gate, &self.opens, Some(&self.closes)),
        };
        let changes = self.changes.as_ref().filter(|_| !spot.inotify);
        [
            (Some(gate), masks.gate),
            (Some(opens), masks.opens),
            (closes, masks.closes),
            (changes, masks.changes),
        ]
        .into_iter()
        .filter_map(move |(group, mask)| Some((group?, scope, mask)).filter(|_| mask != 0))
    }

    fn turn(&self, spot: Spot) -> Option<Arc<Mutex<()>>> {
        let (device, mut turns) = (spot.remote?, self.turns.lock());
        turns.retain(|_, turn| turn.strong_count() > 0);
        let turn = turns.get(&device).and_then(Weak::upgrade).unwrap_or_default();
        turns.insert(device, Arc::downgrade(&turn));
        Some(turn)
    }

    /// Adds to what a workload hears of a spot. The claim is entered first, so that no event comes
    /// without a claimant.
    pub(super) fn claim(
        &self,
        guard: &Arc<Guard>,
        spot: Spot,
        wants: Wants,
        file: BorrowedFd<'_>,
    ) -> io::Result<()> {
        let turn = self.turn(spot);
        let (_turn, mut ledger) = (turn.as_deref().map(Mutex::lock), self.ledger.lock());
        let claims = ledger.claims.entry(spot.id).or_default();
        match claims.iter_mut().find(|(claimant, _)| Arc::ptr_eq(claimant, guard)) {
            Some((_, claimed)) => *claimed |= wants,
            None => claims.push((Arc::clone(guard), wants)),
        }
        let mut outcome = Ok(());
        if spot.inotify && !matches!(spot.shape, Shape::Net(_)) {
            let entries = WatchFlags::CREATE
                | WatchFlags::DELETE
                | WatchFlags::MOVED_FROM
                | WatchFlags::MOVED_TO;
            let flags = match (spot.shape, wants.contains(Wants::WRITES)) {
                (Shape::File, _) => {
                    WatchFlags::MODIFY | WatchFlags::ATTRIB | WatchFlags::DELETE_SELF
                }
                (_, true) => entries | WatchFlags::MODIFY | WatchFlags::ATTRIB,
                (_, false) => entries,
            };
            let add = || self.inotify.add(file, flags);
            outcome =
                if spot.remote.is_some() { MutexGuard::unlocked(&mut ledger, add) } else { add() }
                    .map(|watch| {
                        ledger.watches.insert(spot.id, watch);
                        ledger.watched.insert(watch, spot.id);
                    });
        }
        drop(ledger);
        // One group's refusal is no reason to go without the others.
        let marked = self
            .in_each_group(spot, spot.masks(wants))
            .map(|(group, scope, mask)| group.mark(scope, mask, file));
        marked.fold(outcome, Result::and)
    }

    /// Lowers a workload's claim to `kept`, and takes off the marks that nobody wants any more.
    /// `files` are the ways to the spot: none if it is gone, as its marks are then.
    pub(super) fn narrow(
        &self,
        guard: &Arc<Guard>,
        spot: Spot,
        kept: Wants,
        files: &[BorrowedFd<'_>],
    ) {
        // A lock is held throughout, or we could take off a mark that another has just asked for.
        let turn = self.turn(spot);
        let (_turn, mut ledger) = (turn.as_deref().map(Mutex::lock), self.ledger.lock());
        let Some(claims) = ledger.claims.get_mut(&spot.id) else { return };
        let united = |claims: &Claims| spot.masks(claims.iter().map(|(_, wants)| *wants).collect());
        let before = united(claims);
        claims.retain_mut(|(claimant, claimed)| {
            if Arc::ptr_eq(claimant, guard) {
                *claimed &= kept;
            }
            !claimed.is_empty()
        });
        let after = united(claims);
        if claims.is_empty() {
            ledger.claims.remove(&spot.id);
            if let Some(watch) = ledger.watches.remove(&spot.id) {
                ledger.watched.remove(&watch);
                self.inotify.remove(watch);
            }
        }
        let surplus = Masks {
            gate: before.gate & !after.gate,
            opens: before.opens & !after.opens,
            closes: before.closes & !after.closes,
            changes: before.changes & !after.changes,
        };
        let _ledger = spot.remote.is_none().then_some(ledger);
        for (group, scope, mask) in self.in_each_group(spot, surplus) {
            files.iter().for_each(|file| group.unmark(scope, mask, *file));
        }
    }

    /// Whether the kernel still has the marks by which a spot's opens are heard.
    pub(super) fn hears_opens(&self, spot: Spot, wants: Wants, file: BorrowedFd<'_>) -> bool {
        let Masks { gate, opens, .. } = spot.masks(wants & (Wants::GATE | Wants::OPENS));
        let mut groups = self.in_each_group(spot, Masks { gate, opens, ..Masks::default() });
        groups.all(|(group, scope, _)| group.has_mark(scope, file))
    }

    /// Has no open of this file heard, until it is modified or [`heed`](Self::heed) is called.
    pub(super) fn overlook(&self, lane: Wants, file: BorrowedFd<'_>) {
        let (group, mask) = if lane == Wants::GATE {
            (&self.gate, mask::OPEN_PERM)
        } else {
            (&self.opens, mask::OPEN)
        };
        // Without evictable marks, as before Linux 5.19, its opens only cost more.
        let _ = group.ignore_file(mask, file);
    }

    pub(super) fn heed(&self, file: BorrowedFd<'_>) {
        self.gate.heed_file(mask::OPEN_PERM, file);
        self.opens.heed_file(mask::OPEN, file);
    }

    /// The workloads that have claimed any of these.
    pub(super) fn claimants(
        &self,
        ids: impl IntoIterator<Item = FileId>,
    ) -> SmallVec<[Arc<Guard>; 2]> {
        let ledger = self.ledger.lock();
        let mut found = SmallVec::<[Arc<Guard>; 2]>::new();
        for (guard, _) in ids.into_iter().filter_map(|id| ledger.claims.get(&id)).flatten() {
            if !found.iter().any(|known| Arc::ptr_eq(known, guard)) {
                found.push(Arc::clone(guard));
            }
        }
        found
    }

    pub(super) fn watched(&self, watch: inotify::Watch) -> Option<FileId> {
        self.ledger.lock().watched.get(&watch).copied()
    }

    /// How many files, directories and mounts are marked.
    pub fn count(&self) -> usize {
        self.ledger.lock().claims.len()
    }
}
