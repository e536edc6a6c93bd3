//! One thread for each workload. It does all of that workload's file system work, so a slow
//! volume or a storm of changes holds up no other.

mod baselines;
mod content;
mod coverage;
mod entries;
mod findings;
mod inbox;
mod links;
mod nets;
mod node;
mod overlap;
mod proof;
mod questions;
mod quiet;
mod scan;
mod spill;
mod writes;

use std::{
    collections::{HashMap, HashSet},
    io::{self, Read as _},
    os::fd::{AsFd as _, OwnedFd},
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use sensor_common::Program;

use self::{coverage::Coverage, node::Binding, writes::Pending};
pub use self::{
    coverage::MAX_FILES,
    inbox::{Change, Entry, Inbox, Input},
    proof::{Proof, ProofOutcome},
    questions::Question,
};
use super::{
    Guard, Watch,
    executables::Executables,
    guard::{Names, Rules},
    registry::Signal,
    spawn,
};
use crate::{
    health::{self, Feature},
    kernel::{file, root::Root},
    policy::{LearnedEntry, Plan, Rule, RuleNumber, Topic},
    workload::{ExecutableId, ProgramExt as _},
};

/// A keeper that fell behind catches up after this long, and spends at most a fifth of its time so.
const CATCH_UP: Duration = Duration::from_millis(500);
const MAX_PASSWD: u64 = 256 << 10;
const MAX_TAUGHT: usize = 4096;

/// The way into a workload's files.
pub struct Doorway {
    pub root: Root,
    /// Keeps its volumes mounted after its last process, until their marks are taken off.
    pub mount_namespace: Option<std::fs::File>,
    /// Whether its `/etc/passwd` speaks of the user ids that we see.
    pub shares_users: bool,
    /// It waits to be started, and every moment of arming delays that.
    pub held: bool,
}

/// Starts the keeper, which signals the registry when the workload's marks are in place.
pub fn start(watch: &Arc<Watch>, guard: &Arc<Guard>, doorway: Doorway) -> io::Result<()> {
    let inbox = &guard.inbox;
    let (watch, guard) = (Arc::clone(watch), Arc::clone(guard));
    spawn("keeper", move || {
        let Doorway { root, mount_namespace, shares_users, held } = doorway;
        let executables = Executables::new(&root, guard.workload.started);
        match Coverage::new(Arc::clone(&watch), Arc::clone(&guard), root) {
            Ok(coverage) => Keeper::new(coverage, executables).serve(held, shares_users),
            Err(error) => {
                watch.signal(Signal::Marked(
                    Arc::clone(&guard),
                    Err(format!("cannot read its root: {error}")),
                ));
                while !matches!(guard.inbox.next(None), Some(Input::Stop)) {}
            }
        }
        drop(mount_namespace);
        health::recover(Feature::Coverage, guard.workload.label());
    })?;
    inbox.note_keeper();
    Ok(())
}

fn users(root: &Root) -> io::Result<HashMap<u32, String>> {
    let mut passwd = Vec::new();
    file::read_regular(root.resolve("/etc/passwd".as_ref())?.as_fd())?
        .take(MAX_PASSWD)
        .read_to_end(&mut passwd)?;
    let user = |line: &str| {
        let mut fields = line.split(':');
        let name = fields.next()?.to_owned();
        Some((fields.nth(1)?.parse().ok()?, name))
    };
    // The first line for an id wins.
    Ok(String::from_utf8_lossy(&passwd).lines().rev().filter_map(user).collect())
}

struct Keeper {
    coverage: Coverage,
    executables: Executables,
    pending: Pending,
    /// What was sent to be learned, and is not in the plan yet.
    taught: HashSet<(RuleNumber, ExecutableId, Vec<u8>)>,
    /// So much waits that changes are only reported: no file is marked or hashed.
    hurrying: bool,
    /// Files were left unmarked in a hurry.
    hurried: bool,
    /// Events were lost.
    missed: bool,
}

impl Keeper {
    fn new(coverage: Coverage, executables: Executables) -> Self {
        Self {
            coverage,
            executables,
            pending: Pending::default(),
            taught: HashSet::new(),
            hurrying: false,
            hurried: false,
            missed: false,
        }
    }

    fn serve(mut self, held: bool, shares_users: bool) {
        let guard = Arc::clone(&self.coverage.guard);
        self.arm(held, shares_users);
        let (mut catch_up, mut pause) = (None, CATCH_UP);
        loop {
            self.hurrying = guard.inbox.is_busy();
            self.missed |= guard.inbox.take_missed();
            if self.hurried || self.missed {
                catch_up.get_or_insert_with(|| Instant::now() + pause);
            }
            let chores = self.coverage.has_quietening_to_do().then(Instant::now);
            let due = [self.pending.next_due(), catch_up, chores, self.coverage.overlap];
            match guard.inbox.next(due.into_iter().flatten().min()) {
                Some(Input::Stop) => return self.settle_all(),
                Some(input) => self.take(input),
                None => self.coverage.quieten_next(),
            }
            if let Some(began) = catch_up
                .map(|_| Instant::now())
                .filter(|now| Some(*now) >= catch_up && !guard.inbox.is_busy())
            {
                self.catch_up();
                (catch_up, pause) = (None, CATCH_UP.max(4 * began.elapsed()));
            }
            self.settle_due();
            self.coverage.end_overlap_if_due();
            self.publish_gap();
        }
    }

    fn take(&mut self, input: Input) {
        match input {
            Input::Change(change) => self.changed(&change),
            Input::Spilled => {
                (self.hurrying, self.hurried) = (true, true);
                self.coverage.guard.inbox.take_spill().for_each(|change| self.changed(change));
            }
            Input::Written { mask, id, actor } => self.written(mask, id, actor.as_ref()),
            Input::Witness(path, actor) => self.report_unwitnessed(&path, Some(&actor)),
            Input::Learn(rules, program) => self.learn(&rules, &program),
            Input::Adopt { file, names } => self.adopt(file, names),
            Input::Overlook(file) => self.coverage.overlook(file),
            Input::Quiet(directory) => drop(self.coverage.quieten(&directory)),
            Input::Replan(plan, _in_force) => {
                let rescan = !plan.watches_like(&self.coverage.plan);
                self.apply(Arc::from(plan), rescan);
            }
            Input::Flush(_reported) => self.settle_all(),
            Input::Rescan => self.apply(Arc::clone(&self.coverage.plan), true),
            Input::Query(query) => self.answer(*query),
            Input::Missed => self.missed = true,
            Input::Stop => {}
        }
    }

    /// The opens in a crashed sensor's groups wait until every workload is armed, and ours would wait
    /// with them. So in its successor, files are read only after that.
    fn arm(&mut self, held: bool, shares_users: bool) {
        let guard = Arc::clone(&self.coverage.guard);
        let may_read = self.coverage.watch.inherited.lock().is_empty();
        let read_users = |root: &Root| {
            if shares_users {
                guard.workload.users.get_or_init(|| users(root).unwrap_or_default());
            }
        };
        if may_read {
            read_users(&self.coverage.root);
        }
        let (new, left) = if held {
            self.coverage.scan_for_start()
        } else {
            (self.coverage.scan(Path::new("/")), Vec::new())
        };
        self.coverage.guard_image_links();
        self.apply(guard.plan(), false);
        if may_read {
            self.take_baselines(&new);
        }
        self.publish_gap();
        self.coverage.watch.signal(Signal::Marked(Arc::clone(&guard), Ok(())));
        if !may_read {
            read_users(&self.coverage.root);
            self.take_baselines(&new);
        }
        if held {
            let late = self.coverage.scan_each(left);
            self.suspect_changes(&late);
            self.coverage.end_start();
        }
    }

    /// Adds the new plan's marks, then switches to it, then takes the old plan's marks off. A file
    /// that both cover is never without one.
    fn apply(&mut self, plan: Arc<Plan>, rescan: bool) {
        let coverage = &mut self.coverage;
        let running = || match &coverage.guard.cgroup {
            Some(cgroup) => coverage.watch.tracker.processes_in(cgroup),
            None => Vec::new(),
        };
        self.executables.resolve(&coverage.root, &plan, running);
        self.taught.clear();
        let before = std::mem::replace(&mut coverage.plan, Arc::clone(&plan));
        let rules = Arc::new(Rules { plan, executables: Some(self.executables.clone()) });
        if !rescan {
            return coverage.guard.rules.store(rules);
        }
        let nets = std::mem::take(&mut coverage.nets);
        coverage.gap = None;
        let new = coverage.scan(Path::new("/"));
        coverage.guard_image_links();
        coverage.widen_moved();
        coverage.guard.rules.store(rules);
        coverage.begin_overlap(&before);
        coverage.sweep();
        coverage.narrow_nets(&nets);
        self.take_baselines(&new);
    }

    fn adopt(&mut self, file: OwnedFd, names: Names) {
        let coverage = &mut self.coverage;
        let Ok(found) = coverage.identify(file) else { return };
        let known = coverage.nodes.contains_key(&found.spot.id);
        let bindings = names
            .into_iter()
            .filter(|_| !known)
            .map(|name| Binding { origin: Arc::clone(&name), name });
        coverage.track(&found, None, bindings.collect());
        coverage.narrow(found.spot.id, Some(found.fd.as_fd()));
    }

    fn learn(&mut self, rules: &[Arc<Rule>], program: &Program) {
        let Coverage { watch, root, plan, guard, .. } = &self.coverage;
        let key = (
            rules[0].number,
            program.executable_id(),
            program.applet().unwrap_or_default().to_vec(),
        );
        if self.taught.len() >= MAX_TAUGHT || !self.taught.insert(key) {
            return;
        }
        let Some(application) = self.executables.application_for(root, program) else {
            let (workload, path) = (guard.workload.label(), program.path());
            return tracing::info!(
                workload,
                ?path,
                "not learned: the executable is not one that the container started with"
            );
        };
        for rule in rules {
            let _ = watch.lessons.send(LearnedEntry {
                topic: Topic::new(&plan.own_group, rule),
                application: application.clone(),
            });
        }
    }

    fn publish_gap(&self) {
        let Coverage { guard, gap, .. } = &self.coverage;
        if guard.set_gap(gap.as_deref()) {
            match gap {
                Some(gap) => health::degrade(Feature::Coverage, guard.workload.label(), gap),
                None => health::recover(Feature::Coverage, guard.workload.label()),
            }
        }
    }
}
