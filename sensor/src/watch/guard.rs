//! One workload's rules and guarded files, which any thread can read without a lock.

use std::{
    os::fd::{AsFd as _, BorrowedFd, OwnedFd},
    path::{Path, PathBuf},
    sync::Arc,
};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rustix::fs::FileType;
use sensor_common::Program;
use smallvec::SmallVec;

use super::{aliases::Aliases, executables::Executables, keeper::Inbox};
use crate::{
    kernel::{
        cgroupfs::Cgroup,
        file::{self, Attributes, Handle, Inode},
        procfs::Proc,
    },
    policy::{Access, Judgement, Plan, Ruling},
    workload::Workload,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Its files are being marked, or its program has not begun.
    Arming,
    Armed,
    /// Armed, but for some files: `/v1/status` says why.
    Partial,
    /// It runs, and is not armed.
    Unguarded,
}

impl State {
    pub fn word(self) -> &'static str {
        crate::metrics::STATES[self as usize]
    }
}

/// What the registry has established about a workload.
#[derive(Clone)]
pub(super) enum Standing {
    Arming,
    /// Its marks are in place, and this thread of its first process was attributed to it.
    Proved(Proc),
    /// The host's marks are in place. No process is attributed to the host.
    Host,
    /// With the reason.
    Unguarded(String),
}

pub(super) struct Rules {
    pub plan: Arc<Plan>,
    /// `None` until the keeper has looked. Until then nobody is judged.
    pub executables: Option<Executables>,
}

/// The names that rules know a file by. They stay with it, wherever it is moved or linked.
pub(super) type Names = SmallVec<[Arc<Path>; 1]>;

/// What tells a file from a later one with its inode number.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Identity {
    Handle(Handle),
    /// Where there are no handles, the birth time of a file that the workload made. That of an
    /// image's file is no use, as it changes at copy-up.
    Born(i64),
    Unknown,
}

impl Identity {
    pub fn new(handle: Option<Handle>, file: &Attributes, started: i64) -> Self {
        let born = || file.born.filter(|born| *born >= started).map_or(Self::Unknown, Self::Born);
        handle.map_or_else(born, Self::Handle)
    }

    pub fn fits(self, now: Self) -> bool {
        self == Self::Unknown || self == now
    }
}

#[derive(Clone)]
pub(super) struct Guarded {
    pub identity: Identity,
    /// A change time that it has had. While it still has that, its identity need not be asked.
    pub changed: i64,
    pub names: Names,
}

/// A hard link in an image. Overlayfs gives each such link an inode of its own, which loses its
/// marks unless it is held, and its number when it is copied up.
pub(super) struct Pinned {
    pub file: OwnedFd,
    /// Where it was found.
    pub path: Arc<Path>,
    pub names: Names,
}

pub struct Guard {
    pub workload: Arc<Workload>,
    /// Where its processes are. The host has none, nor has a container that cannot be guarded.
    pub(super) cgroup: Option<Cgroup>,
    standing: Mutex<Standing>,
    /// Why some of its files are not covered.
    gap: Mutex<Option<String>>,
    pub(super) rules: ArcSwap<Rules>,
    /// The files whose opens matter.
    pub(super) files: papaya::HashMap<Inode, Guarded>,
    pub(super) pinned: ArcSwap<Vec<Arc<Pinned>>>,
    pub(super) aliases: ArcSwap<Aliases>,
    pub(super) inbox: Inbox,
}

/// An opened file, as the guard knows it.
pub(super) struct Sighting {
    pub attributes: Attributes,
    pub identity: Identity,
    /// Empty if no rule covers it.
    pub names: Names,
    /// Set if it was not known by its inode, and so was looked up by this path.
    pub path: Option<PathBuf>,
}

pub(super) struct Decision<'a> {
    pub judgement: Judgement<'a>,
    pub ruling: &'a Ruling,
    pub name: &'a Arc<Path>,
}

impl Guard {
    pub(super) fn new(workload: Workload, cgroup: Option<Cgroup>, plan: Plan) -> Self {
        Self {
            workload: Arc::new(workload),
            cgroup,
            standing: Mutex::new(Standing::Arming),
            gap: Mutex::default(),
            rules: ArcSwap::from_pointee(Rules { plan: Arc::new(plan), executables: None }),
            files: papaya::HashMap::new(),
            pinned: ArcSwap::default(),
            aliases: ArcSwap::default(),
            inbox: Inbox::default(),
        }
    }

    pub fn plan(&self) -> Arc<Plan> {
        Arc::clone(&self.rules.load().plan)
    }

    /// Keeps the mode and groups current that are shown for a workload without a keeper.
    pub(super) fn show_plan(&self, plan: Plan) {
        self.rules.store(Arc::new(Rules { plan: Arc::new(plan), executables: None }));
    }

    pub fn state(&self) -> State {
        self.state_and_reason().0
    }

    /// The reason comes with `Partial` and `Unguarded`.
    pub fn state_and_reason(&self) -> (State, Option<String>) {
        match (self.standing(), self.gap.lock().clone()) {
            (Standing::Arming, _) => (State::Arming, None),
            (Standing::Unguarded(reason), _) => (State::Unguarded, Some(reason)),
            (Standing::Proved(_) | Standing::Host, None) => (State::Armed, None),
            (Standing::Proved(_) | Standing::Host, gap) => (State::Partial, gap),
        }
    }

    pub(super) fn standing(&self) -> Standing {
        self.standing.lock().clone()
    }

    pub(super) fn set_standing(&self, standing: Standing) {
        *self.standing.lock() = standing;
    }

    /// True if that is a change.
    pub(super) fn set_gap(&self, gap: Option<&str>) -> bool {
        let mut known = self.gap.lock();
        let changes = known.as_deref() != gap;
        if changes {
            *known = gap.map(str::to_owned);
        }
        changes
    }

    /// Finds a file by its inode, or, if it is too new for that, by the path it was opened by.
    pub(super) fn sight(&self, plan: &Plan, fd: BorrowedFd<'_>) -> Option<Sighting> {
        // Some kernels ask about FIFOs and devices, and some do not.
        let attributes =
            file::attributes(fd).ok().filter(|file| file.kind == FileType::RegularFile)?;
        let files = self.files.pin();
        let known = files.get(&attributes.inode);
        let identity = match known.filter(|known| known.changed == attributes.changed) {
            Some(known) => known.identity,
            None => Identity::new(Handle::of(fd), &attributes, self.workload.started),
        };
        let names =
            known.filter(|known| known.identity.fits(identity)).map(|known| known.names.clone());
        if let Some(names) = names.or_else(|| self.copied_up(&attributes)) {
            return Some(Sighting { attributes, identity, names, path: None });
        }
        let path = file::opened_path(fd, &attributes)?;
        let names = self.aliases.load().bindings(plan, &path).into_iter().map(Arc::from).collect();
        Some(Sighting { attributes, identity, names, path: Some(path) })
    }

    fn copied_up(&self, opened: &Attributes) -> Option<Names> {
        let pinned = (opened.changed >= self.workload.started).then(|| self.pinned.load())?;
        let is_it = |pinned: &&Arc<Pinned>| {
            file::attributes(pinned.file.as_fd()).is_ok_and(|now| now.inode == opened.inode)
        };
        pinned.iter().find(is_it).map(|pinned| pinned.names.clone())
    }
}

impl Sighting {
    /// Whether no rule covers it and it is as the workload started with it. Such a file is heard
    /// only for its directory's or its mount's sake.
    pub fn is_bystander(&self, guard: &Guard) -> bool {
        self.names.is_empty() && self.attributes.changed < guard.workload.started
    }
}

impl Rules {
    /// The verdict under each of a file's names.
    pub fn decisions<'a>(
        &'a self,
        names: &'a Names,
        program: &Program,
        access: impl Fn() -> Access,
    ) -> impl DoubleEndedIterator<Item = Decision<'a>> {
        names.iter().filter_map(move |name| {
            let executables = self.executables.as_ref()?;
            let (ruling, _) = self.plan.ruling([name])?;
            let is = |application: &_| executables.is(program, application);
            Some(Decision { judgement: ruling.judge(self.plan.mode, is, &access), ruling, name })
        })
    }

    /// The strictest of them.
    pub fn decide<'a>(
        &'a self,
        names: &'a Names,
        program: &Program,
        access: impl Fn() -> Access,
    ) -> Option<Decision<'a>> {
        (self.decisions(names, program, access).rev())
            .max_by_key(|Decision { judgement, .. }| (judgement.verdict, judgement.rule.audit))
    }
}
