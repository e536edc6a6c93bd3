//! What the threads share about each workload: its rules, its guarded files and its watcher's inbox.
//! The gate takes no lock to read the rules and the files.

mod openers;
mod probe;
mod state;
mod table;

use std::{
    collections::HashMap,
    os::fd::{AsFd as _, BorrowedFd},
    sync::Arc,
};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use rustix::fs::FileType;
use sensor_kernel::{
    cgroupfs::Cgroup,
    file::{self, Attributes, Handle},
};
use sensor_policy::{ALL_CONTAINERS, Name, Plan, RuleNumber};
use tokio::sync::oneshot;

pub use self::{
    openers::{Opener, Openers},
    probe::{Arrival, Probe, Receiver},
    state::{Arming, State},
    table::Guards,
};
use crate::{
    enforcement::{
        inbox::{ExplainError, Explanation, Inbox, Inside, Marked, Proof, Query, Question},
        names::{Aliases, Identity, KnownFiles, Names, OpenedFile, Pinned},
        provenance::Provenance,
        verdicts::Rules,
    },
    workload::Workload,
};

/// The most files, and the most directories, that are marked in one workload.
pub const MAX_FILES: usize = 50_000;

pub struct Guard {
    pub workload: Arc<Workload>,
    /// Where its processes are. The host has none, nor has a container that cannot be guarded.
    pub cgroup: Option<Cgroup>,
    arming: Mutex<Arming>,
    /// Why some of its files are not covered.
    gap: Mutex<Option<String>>,
    pub provenance: Arc<Provenance>,
    pub rules: ArcSwap<Rules>,
    pub files: KnownFiles,
    pub pinned: ArcSwap<Vec<Arc<Pinned>>>,
    pub aliases: ArcSwap<Aliases>,
    pub inbox: Inbox,
}

impl Guard {
    pub fn new(workload: Workload, cgroup: Option<Cgroup>, plan: Plan) -> Self {
        Self {
            provenance: Arc::new(Provenance::new(workload.started)),
            workload: Arc::new(workload),
            cgroup,
            arming: Mutex::new(Arming::UnderWay),
            gap: Mutex::default(),
            rules: ArcSwap::from_pointee(Rules::unresolved(plan)),
            files: KnownFiles::default(),
            pinned: ArcSwap::default(),
            aliases: ArcSwap::default(),
            inbox: Inbox::default(),
        }
    }

    pub fn plan(&self) -> Arc<Plan> {
        Arc::clone(&self.rules.load().plan)
    }

    /// The names of its groups. A container is in `containers` even if no policy defines that group.
    pub fn groups(&self) -> Vec<String> {
        let mut groups = self.plan().groups.clone();
        if !self.workload.is_host()
            && let Err(at) = groups.binary_search(&ALL_CONTAINERS.to_owned())
        {
            groups.insert(at, ALL_CONTAINERS.to_owned());
        }
        groups
    }

    /// Keeps the mode and groups current that are shown for a workload without a watcher.
    pub fn show_plan(&self, plan: Plan) {
        self.rules.store(Arc::new(Rules::unresolved(plan)));
    }

    pub fn state(&self) -> State {
        self.state_and_reason().0
    }

    /// The reason comes with `Partial` and `Unguarded`.
    pub fn state_and_reason(&self) -> (State, Option<String>) {
        match (self.arming(), self.gap.lock().clone()) {
            (Arming::UnderWay, _) => (State::Arming, None),
            (Arming::Unguarded(reason), _) => (State::Unguarded, Some(reason)),
            (Arming::Proved(_) | Arming::Host, None) => (State::Armed, None),
            (Arming::Proved(_) | Arming::Host, gap) => (State::Partial, gap),
        }
    }

    pub fn arming(&self) -> Arming {
        self.arming.lock().clone()
    }

    pub fn set_arming(&self, arming: Arming) {
        *self.arming.lock() = arming;
    }

    /// True if that is a change.
    pub fn set_gap(&self, gap: Option<&str>) -> bool {
        let mut known = self.gap.lock();
        let changes = known.as_deref() != gap;
        if changes {
            *known = gap.map(str::to_owned);
        }
        changes
    }

    /// Finds a file by its inode, or, if it is too new for that, by the path it was opened by.
    pub fn look_up(&self, plan: &Plan, fd: BorrowedFd<'_>) -> Option<OpenedFile> {
        // Some kernels ask about FIFOs and devices, and some do not.
        let attributes =
            file::attributes(fd).ok().filter(|file| file.kind == FileType::RegularFile)?;
        let known = self.files.get(attributes.inode);
        let identity = match known.as_ref().filter(|known| known.changed == attributes.changed) {
            Some(known) => known.identity,
            None => Identity::new(Handle::of(fd), &attributes, &self.provenance),
        };
        let names = known.filter(|known| known.identity.fits(identity)).map(|known| known.names);
        if let Some(names) = names.or_else(|| self.copied_up(&attributes)) {
            return Some(OpenedFile { attributes, identity, names, path: None });
        }
        let path = file::opened_path(fd, &attributes)?;
        let aliases = self.aliases.load();
        let paths = file::without_deleted(&path).into_iter().chain([&*path]);
        let names =
            paths.flat_map(|it| aliases.bindings(plan, it)).map(Name::into_shared).collect();
        Some(OpenedFile { attributes, identity, names, path: Some(path) })
    }

    fn copied_up(&self, opened: &Attributes) -> Option<Names> {
        if self.provenance.of_time(opened.changed).is_untouched() {
            return None;
        }
        let pinned = self.pinned.load();
        let is_it = |pinned: &&Arc<Pinned>| {
            file::attributes(pinned.file.as_fd()).is_ok_and(|now| now.inode == opened.inode)
        };
        pinned.iter().find(is_it).map(|pinned| pinned.names.clone())
    }

    /// The answer fails to come if the watcher is busy, or there is none.
    fn ask<T>(&self, query: impl FnOnce(oneshot::Sender<T>) -> Query) -> oneshot::Receiver<T> {
        let (reply, answer) = oneshot::channel();
        if self.inbox.is_served() {
            self.inbox.ask(query(reply));
        }
        answer
    }

    pub fn explain(
        &self,
        question: Question,
    ) -> oneshot::Receiver<Result<Explanation, ExplainError>> {
        self.ask(|reply| Query::Explain(question, reply))
    }

    pub fn inside(&self) -> oneshot::Receiver<std::io::Result<Inside>> {
        self.ask(Query::Inside)
    }

    pub fn marked(&self) -> oneshot::Receiver<Vec<Marked>> {
        self.ask(Query::Marks)
    }

    pub fn file_counts(&self) -> oneshot::Receiver<HashMap<RuleNumber, usize>> {
        self.ask(Query::FileCounts)
    }

    /// `None` unless it is an armed container.
    pub fn prove(&self) -> Option<oneshot::Receiver<Vec<Proof>>> {
        let Arming::Proved(first) = self.arming() else { return None };
        Some(self.ask(|reply| Query::Prove(first, reply)))
    }
}

#[cfg(test)]
mod tests {
    use std::fs::{self, File};

    use sensor_engines::Description;
    use sensor_kernel::cgroupfs::CgroupId;

    use super::*;
    use crate::enforcement::coverage::model::plan;

    #[test]
    fn a_new_file_keeps_its_name_if_that_is_deleted_while_the_open_waits() {
        let directory = tempfile::tempdir().unwrap();
        let key = directory.path().canonicalize().unwrap().join("key");
        let plan = plan("protect", &[&format!("{} block_access", key.display())]);
        let workload = Workload::container(CgroupId(1), Description::default(), "node", 0);
        let guard = Guard::new(workload, None, plan);
        for has_other_link in [false, true] {
            let opened = File::create(&key).unwrap();
            let before = file::attributes(opened.as_fd()).unwrap();
            if has_other_link {
                fs::hard_link(&key, key.with_file_name("other")).unwrap();
            }
            fs::remove_file(&key).unwrap();
            let names = guard.look_up(&guard.plan(), opened.as_fd()).unwrap().names;
            assert_eq!(Vec::from_iter(names.iter().map(|it| &*it.path)), [&*key]);
            if !has_other_link {
                assert_eq!(file::opened_path(opened.as_fd(), &before), Some(key.clone()));
            }
        }
    }
}
