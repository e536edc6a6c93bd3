//! A watcher's loop: it arms its workload, and then takes what comes to its inbox.

use std::{
    collections::HashMap,
    fs::File,
    io::{self, Read as _},
    os::fd::{AsFd as _, OwnedFd},
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::sync::mpsc::UnboundedSender;

use super::{explain, learning::Learner, proof};
use crate::{
    changes::{Changes, WatchedFiles},
    coverage::{
        Binding, Coverage, Disk,
        ignoring::{self, ImageWalk},
        image_links, replan, scan,
    },
    guard::{Executables, Guard, Input, Marked, Names, Openers, Query, Rules},
    health::{self, Feature},
    incident::Reporter,
    kernel::{file, root::Root, system},
    marks::{Inherited, Marks, Wants},
    policy::{LearnedEntry, Plan},
};

/// A watcher that fell behind catches up after this long, and spends at most a fifth of its time so.
const CATCH_UP: Duration = Duration::from_millis(500);
const MAX_PASSWD: u64 = 256 << 10;

/// What every watcher uses.
#[derive(Clone)]
pub struct Handles {
    pub marks: Arc<Marks>,
    pub openers: Arc<Openers>,
    pub inherited: Arc<Inherited>,
    pub reporter: Arc<Reporter>,
    /// Where Discover sends what it learns.
    pub learned: UnboundedSender<LearnedEntry>,
}

/// The way into a workload's files.
pub struct WorkloadRoot {
    pub root: Root,
    /// Keeps its volumes mounted after its last process, until their marks are taken off.
    pub mount_namespace: Option<File>,
    /// Whether its `/etc/passwd` speaks of the user ids that we see.
    pub shares_users: bool,
    /// It waits to be started, and every moment of arming delays that.
    pub is_waiting: bool,
}

/// Starts a watcher. It calls `on_marked` when the workload's marks are in place, or cannot be placed.
pub fn start(
    handles: &Handles,
    guard: &Arc<Guard>,
    workload: WorkloadRoot,
    on_marked: impl FnOnce(io::Result<()>) + Send + 'static,
) -> io::Result<()> {
    let handles = handles.clone();
    let own = Arc::clone(guard);
    system::spawn("watcher", move || {
        let WorkloadRoot { root, mount_namespace, shares_users, is_waiting } = workload;
        match Watcher::new(&handles, &own, root) {
            Ok(mut watcher) => {
                watcher.arm(&handles.inherited, is_waiting, shares_users, || on_marked(Ok(())));
                watcher.serve();
            }
            Err(error) => {
                let cause = format!("cannot read its root: {error}");
                on_marked(Err(io::Error::new(error.kind(), cause)));
                while !matches!(own.inbox.next(None), Some(Input::Stop)) {}
            }
        }
        drop(mount_namespace);
        health::recover(Feature::Coverage, own.workload.label());
    })?;
    guard.inbox.note_watcher();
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

struct Watcher {
    guard: Arc<Guard>,
    openers: Arc<Openers>,
    changes: Changes<Disk>,
    learner: Learner,
    image_walk: ImageWalk,
    has_lost_events: bool,
}

impl Watcher {
    fn new(handles: &Handles, guard: &Arc<Guard>, root: Root) -> io::Result<Self> {
        let executables = Executables::new(&root, guard.workload.started);
        let disk = Disk::new(root, Arc::clone(&handles.marks), Arc::clone(guard))?;
        let reporter = Arc::clone(&handles.reporter);
        Ok(Self {
            guard: Arc::clone(guard),
            openers: Arc::clone(&handles.openers),
            changes: Changes::new(WatchedFiles {
                coverage: Coverage::new(disk, Arc::clone(guard)),
                executables,
                hurrying: false,
                report: Box::new(move |finding| reporter.report(finding)),
            }),
            learner: Learner::new(handles.learned.clone()),
            image_walk: ImageWalk::default(),
            has_lost_events: false,
        })
    }

    fn coverage(&mut self) -> &mut Coverage<Disk> {
        &mut self.changes.files.coverage
    }

    /// The opens in a crashed sensor's groups wait until every workload is armed, and ours would wait
    /// with them. So in its successor, files are read only after that.
    fn arm(
        &mut self,
        inherited: &Inherited,
        is_waiting: bool,
        shares_users: bool,
        on_marked: impl FnOnce(),
    ) {
        let may_read = !inherited.make_opens_wait();
        if may_read && shares_users {
            self.read_users();
        }
        let start = if is_waiting {
            scan::begin_start(self.coverage())
        } else {
            scan::Start { new: scan::under(self.coverage(), Path::new("/")), put_off: Vec::new() }
        };
        image_links::guard_all(&mut self.changes.files.coverage, &self.openers.guards);
        self.adopt_plan_with_same_marks(self.guard.plan());
        if may_read {
            self.take_baselines(&start.new);
        }
        self.publish_gap();
        on_marked();
        if !may_read {
            if shares_users {
                self.read_users();
            }
            self.take_baselines(&start.new);
        }
        if is_waiting {
            let late = scan::end_start(self.coverage(), start.put_off);
            self.changes.writes.look_for_unexplained(&self.changes.files.coverage, &late);
        }
    }

    fn read_users(&self) {
        let root = &self.changes.files.coverage.tree.root;
        self.guard.workload.users.get_or_init(|| users(root).unwrap_or_default());
    }

    fn take_baselines(&mut self, new: &[Arc<Path>]) {
        self.changes.baselines.begin(&mut self.changes.files.coverage, new);
    }

    fn serve(mut self) {
        let guard = Arc::clone(&self.guard);
        let mut catch_up_at = None;
        let mut pause = CATCH_UP;
        loop {
            self.changes.files.hurrying = guard.inbox.is_busy();
            self.has_lost_events |= guard.inbox.take_missed();
            if self.changes.is_behind || self.has_lost_events {
                catch_up_at.get_or_insert_with(|| Instant::now() + pause);
            }
            let coverage = &self.changes.files.coverage;
            let has_idle_work =
                self.image_walk.has_work(&coverage.tree) || self.changes.baselines.has_work();
            let due = [
                self.changes.due(),
                catch_up_at,
                has_idle_work.then(Instant::now),
                coverage.needs.overlap,
            ];
            match guard.inbox.next(due.into_iter().flatten().min()) {
                Some(Input::Stop) => return self.changes.report_all(),
                Some(input) => self.take(input),
                None => self.image_walk.step(&mut self.changes.files.coverage),
            }
            let now = Instant::now();
            if catch_up_at.is_some_and(|at| at <= now) && !guard.inbox.is_busy() {
                self.changes.catch_up(std::mem::take(&mut self.has_lost_events));
                catch_up_at = None;
                pause = CATCH_UP.max(4 * now.elapsed());
            }
            // The catch-up may have taken long.
            let now = Instant::now();
            if self.changes.due().is_some_and(|at| at <= now) {
                self.changes.report_due(now);
            }
            if guard.inbox.is_empty() {
                self.changes.baselines.take_next(&mut self.changes.files.coverage);
            }
            replan::end_overlap_if_due(self.coverage(), now);
            self.publish_gap();
        }
    }

    fn take(&mut self, input: Input) {
        let changes = &mut self.changes;
        match input {
            Input::Change(change) => changes.take(&change),
            Input::Backlog => {
                changes.files.hurrying = true;
                changes.is_behind = true;
                self.guard.inbox.take_backlog().for_each(|change| changes.take(change));
            }
            Input::Written { mask, id, actor } => {
                changes.writes.take(&mut changes.files, mask, id, actor.as_ref())
            }
            Input::Creator(path, actor) => changes.name_creator(&path, Some(&actor)),
            Input::Learn(rules, program) => self.learner.learn(&changes.files, &rules, &program),
            Input::Track { file, names } => self.track(file, names),
            Input::IgnoreFile(file) => ignoring::ignore_file(self.coverage(), file),
            Input::IgnoreDirectory(path) => {
                drop(ignoring::ignore_directory(self.coverage(), &path))
            }
            Input::Replan(plan, _in_force)
                if plan.watches_like(&changes.files.coverage.needs.plan) =>
            {
                self.adopt_plan_with_same_marks(Arc::from(plan))
            }
            Input::Replan(plan, _in_force) => self.adopt_plan(Arc::from(plan)),
            Input::Flush(_reported) => changes.report_all(),
            Input::Rescan => self.adopt_plan(self.guard.plan()),
            Input::Query(query) => self.answer(*query),
            Input::Missed => self.has_lost_events = true,
            Input::Stop => {}
        }
    }

    /// A plan with its applications resolved.
    fn rules_for(&mut self, plan: &Arc<Plan>) -> Arc<Rules> {
        let WatchedFiles { coverage, executables, .. } = &mut self.changes.files;
        let running = || match &self.guard.cgroup {
            Some(cgroup) => self.openers.tracker.processes_in(cgroup),
            None => Vec::new(),
        };
        executables.resolve(&coverage.tree.root, plan, running);
        self.learner.note_new_plan();
        Arc::new(Rules { plan: Arc::clone(plan), executables: Some(executables.clone()) })
    }

    fn adopt_plan_with_same_marks(&mut self, plan: Arc<Plan>) {
        let rules = self.rules_for(&plan);
        self.guard.rules.store(rules);
        self.coverage().needs.plan = plan;
    }

    fn adopt_plan(&mut self, plan: Arc<Plan>) {
        let rules = self.rules_for(&plan);
        let new = replan::apply(
            &mut self.changes.files.coverage,
            plan,
            |coverage| image_links::guard_all(coverage, &self.openers.guards),
            || self.guard.rules.store(rules),
        );
        self.take_baselines(&new);
    }

    /// Takes in a file that the gate or the observer has come upon.
    fn track(&mut self, file: OwnedFd, names: Names) {
        let coverage = self.coverage();
        let Ok(found) = coverage.tree.identify(file) else { return };
        let bindings = match coverage.index.get(found.target.id) {
            Some(_) => Vec::new(),
            None => {
                names.into_iter().map(|name| Binding { origin: Arc::clone(&name), name }).collect()
            }
        };
        coverage.track(&found, None, bindings);
        coverage.trim_marks(found.target.id, Some(&found.file));
    }

    fn answer(&self, query: Query) {
        let coverage = &self.changes.files.coverage;
        match query {
            Query::Explain(question, reply) => {
                drop(reply.send(explain::explain(&self.changes.files, &question)))
            }
            Query::FileCounts(reply) => drop(reply.send(proof::count_files(coverage))),
            Query::Prove(first, reply) => {
                drop(reply.send(proof::prove(coverage, &self.openers, first)))
            }
            Query::Marks(reply) => {
                let marked = coverage.index.nodes().flat_map(|node| {
                    node.paths.iter().map(|path| Marked {
                        path: Arc::clone(path),
                        directory: node.is_directory(),
                        gated: node.wants.contains(Wants::GATE),
                    })
                });
                drop(reply.send(marked.collect()));
            }
        }
    }

    fn publish_gap(&self) {
        let gap = self.changes.files.coverage.gap.as_deref();
        if self.guard.set_gap(gap) {
            match gap {
                Some(gap) => health::degrade(Feature::Coverage, self.guard.workload.label(), gap),
                None => health::recover(Feature::Coverage, self.guard.workload.label()),
            }
        }
    }
}
