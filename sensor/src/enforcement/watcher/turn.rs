//! A watcher's work: it arms its workload, and then takes what comes to its inbox and what is due.

use std::{
    collections::HashMap,
    io::{self, Read as _},
    os::fd::{AsFd as _, OwnedFd},
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use sensor_kernel::{clock::Moment, file, procfs::Proc, root::Root, system};
use sensor_policy::{Lesson, Name, Plan};
use tokio::sync::mpsc::UnboundedSender;

use super::{
    baselines::{BaselineKeeper, BaselineStore},
    drift::DriftMarks,
    explain, facts,
    learning::Learner,
    open_writes::OpenWrites,
    pacing::CatchUpTimes,
    pool::{Next, Pool},
    proof::{self, Prover},
    violations::Violations,
};
use crate::{
    enforcement::{
        changes::{Changes, Flush, HashBudget, Held, WatchedFiles},
        coverage::{
            Binding, Coverage, Disk,
            ignoring::{self, ImageWalk},
            image_links, replan, scan,
        },
        done::Done,
        guard::{Guard, Openers},
        inbox::{Input, Inside, Learning, Marked, Query},
        learning::Unlearned,
        locks::Locks,
        marks::{Inherited, Marks, Wants},
        names::Names,
        programs::Executables,
        verdicts::{RuleCounts, Rules},
    },
    reporting::{
        health::{self, Feature},
        incident::Reporter,
    },
};

/// How long events wait for a watcher that is catching up.
const TURN: Duration = Duration::from_millis(250);
/// How long a watcher keeps its thread after an input, as more are likely to follow.
const LINGER: Duration = Duration::from_millis(100);
const MAX_PASSWD: u64 = 256 << 10;

/// What every watcher uses.
#[derive(Clone)]
pub struct Handles {
    pub marks: Arc<Marks>,
    pub openers: Arc<Openers>,
    pub inherited: Arc<Inherited>,
    pub reporter: Arc<Reporter>,
    pub baselines: Arc<BaselineStore>,
    pub pool: Arc<Pool>,
    pub rule_counts: Arc<RuleCounts>,
    /// Where Discover sends what it learns.
    pub learned: UnboundedSender<Learning<Lesson>>,
    pub unlearned: Arc<Unlearned>,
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

pub struct Watcher {
    guard: Arc<Guard>,
    openers: Arc<Openers>,
    rule_counts: Arc<RuleCounts>,
    changes: Changes<Disk>,
    baseline: BaselineKeeper,
    drift: DriftMarks,
    locks: Locks,
    /// The gap in the locks that was last published.
    shown_gap: Option<String>,
    learner: Learner,
    open_writes: OpenWrites,
    image_walk: ImageWalk,
    has_lost_events: bool,
    catch_up: CatchUpTimes,
    /// Those who have asked for a flush. Theirs begins once the watcher is not behind.
    flushes: Vec<(Done, Option<Flush>)>,
}

impl Watcher {
    pub fn new(handles: &Handles, guard: &Arc<Guard>, root: Root) -> io::Result<Self> {
        let executables = Executables::new(&root, &guard.workload.start, &guard.provenance);
        let disk = Disk::new(root, Arc::clone(&handles.marks), Arc::clone(guard))?;
        let reporter = Arc::clone(&handles.reporter);
        let openers = Arc::clone(&handles.openers);
        let cgroup = guard.cgroup.clone();
        Ok(Self {
            guard: Arc::clone(guard),
            openers: Arc::clone(&handles.openers),
            changes: Changes::new(WatchedFiles {
                coverage: Coverage::new(disk, Arc::clone(guard)),
                executables,
                now: Moment::now(),
                hurrying: false,
                hash_budget: HashBudget::default(),
                held: Held::default(),
                report: Box::new(move |finding| reporter.report(finding)),
                running: Box::new(move || {
                    cgroup.iter().flat_map(|it| openers.tracker.processes_in(it)).collect()
                }),
                lives: Box::new(|pid, born| Proc(pid).lives_since(born)),
            }),
            baseline: BaselineKeeper::new(Arc::clone(&handles.baselines)),
            rule_counts: Arc::clone(&handles.rule_counts),
            drift: DriftMarks::default(),
            locks: Locks::new(&handles.openers, guard),
            shown_gap: None,
            learner: Learner::new(handles.learned.clone(), Arc::clone(&handles.unlearned)),
            open_writes: OpenWrites::default(),
            image_walk: ImageWalk::default(),
            has_lost_events: false,
            catch_up: CatchUpTimes::default(),
            flushes: Vec::new(),
        })
    }

    fn coverage(&mut self) -> &mut Coverage<Disk> {
        &mut self.changes.files.coverage
    }

    /// The opens in a crashed sensor's groups wait until every workload is armed, and ours would wait
    /// with them. So in its successor, files are read only after that.
    pub fn arm(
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
        if is_waiting {
            self.changes.files.executables.callers.began = system::boot_now();
        }
        self.adopt_plan_with_same_marks(self.guard.plan());
        if may_read {
            self.take_first_hashes(&start.new);
        }
        self.publish_gap();
        // They may have ended by the time that the baseline is compared.
        let running = if is_waiting { Vec::new() } else { (self.changes.files.running)() };
        on_marked();
        if !may_read {
            if shares_users {
                self.read_users();
            }
            self.take_first_hashes(&start.new);
        }
        let late = is_waiting.then(|| scan::end_start(self.coverage(), start.put_off));
        self.changes.files.now = Moment::now();
        match late {
            Some(late) => self.changes.writes.look_for_unexplained(&self.changes.files, &late),
            None => self.baseline.report_differences(&mut self.changes.files, &running),
        }
        self.coverage().index.compact();
        self.coverage().links.compact();
        self.changes.writes.rechecks.begin(Moment::now());
        self.baseline.times.note_new_files(Instant::now());
    }

    fn read_users(&self) {
        let root = &self.changes.files.coverage.tree.root;
        self.guard.workload.users.get_or_init(|| users(root).unwrap_or_default());
    }

    fn take_first_hashes(&mut self, new: &[Arc<Path>]) {
        self.changes.first_hashes.begin(&mut self.changes.files.coverage, new);
        self.changes.first_hashes.renew_copies(&mut self.changes.files.coverage);
    }

    pub fn take_turn(&mut self) -> Next {
        let guard = Arc::clone(&self.guard);
        let mut rest_at = Instant::now();
        loop {
            self.changes.files.hurrying = guard.inbox.is_busy();
            self.has_lost_events |= guard.inbox.take_missed();
            if self.is_behind() {
                self.catch_up.note_behind(Instant::now());
            }
            self.advance_flushes();
            let due = self.due();
            match guard.inbox.next(due.map_or(rest_at, |due| due.min(rest_at))) {
                Some(Input::Stop(_reported)) => {
                    self.changes.report_all(Moment::now());
                    self.baseline.forget(&guard.workload);
                    return Next::End;
                }
                Some(input) => {
                    self.take(input);
                    rest_at = Instant::now() + LINGER;
                }
                None if due.is_none_or(|due| due > Instant::now()) => return Next::Rest(due),
                None => self.image_walk.step(&mut self.changes.files.coverage, system::wall_now()),
            }
            self.do_what_is_due();
        }
    }

    /// When it has work without any input.
    fn due(&self) -> Option<Instant> {
        let coverage = &self.changes.files.coverage;
        let has_idle_work =
            self.image_walk.has_work(&coverage.tree) || self.changes.first_hashes.has_work();
        let times = [
            self.changes.due(),
            self.catch_up.due,
            self.open_writes.due,
            has_idle_work.then(Instant::now),
            coverage.needs.overlap,
            self.baseline.times.due.filter(|_| self.is_settled()),
        ];
        times.into_iter().flatten().min()
    }

    fn do_what_is_due(&mut self) {
        let now = Instant::now();
        let inbox = &self.guard.inbox;
        if self.catch_up.due.is_some_and(|at| at <= now) && !inbox.is_busy() {
            if std::mem::take(&mut self.has_lost_events) {
                self.changes.make_up_for_lost_events(Moment::now());
            } else {
                self.changes.catch_up(|| !inbox.is_empty() && now.elapsed() > TURN);
            }
            self.catch_up.note_done(now.elapsed());
        }
        // The catch-up may have taken long.
        let moment = Moment::now();
        let now = moment.instant;
        if self.changes.due().is_some_and(|at| at <= now) {
            self.changes.report_due(moment);
        }
        if self.open_writes.due.is_some_and(|at| at <= now) {
            self.judge_open_writes();
        }
        if std::mem::take(&mut self.changes.has_reported) {
            self.baseline.times.note_report(now);
        }
        if self.guard.inbox.is_empty() && self.changes.first_hashes.has_work() {
            self.changes.first_hashes.take_next(&mut self.changes.files.coverage);
            self.baseline.times.note_new_files(now);
        }
        if self.baseline.times.due.is_some_and(|at| at <= now) && self.is_settled() {
            self.baseline.store(&mut self.changes.files);
        }
        replan::end_overlap_if_due(self.coverage(), now);
        self.locks.follow(&mut self.changes.files.coverage);
        self.publish_gap();
    }

    fn is_behind(&self) -> bool {
        self.changes.is_behind() || self.has_lost_events
    }

    /// Answers those for whom all is reported, and forgets those who have stopped waiting.
    fn advance_flushes(&mut self) {
        let is_behind = self.is_behind();
        for (done, mut flush) in std::mem::take(&mut self.flushes) {
            if flush.is_none() && !is_behind {
                flush = Some(Flush::begin(&mut self.changes, Moment::now()));
            }
            if flush.as_mut().is_some_and(|it| it.advance(&mut self.changes)) {
                if self.baseline.times.due.is_some() && self.is_settled() {
                    self.baseline.store(&mut self.changes.files);
                }
                self.baseline.flush(done);
            } else if done.is_awaited() {
                self.flushes.push((done, flush));
            }
        }
    }

    /// Whether every change that the watcher knows of has been reported.
    fn is_settled(&self) -> bool {
        self.changes.files.held.is_empty() && !self.changes.is_behind()
    }

    fn judge_open_writes(&mut self) {
        for open in self.open_writes.take() {
            self.take(Input::Open(Box::new(open)));
        }
    }

    fn take(&mut self, input: Input) {
        let now = Moment::now();
        self.changes.files.now = now;
        if matches!(input, Input::Change(_) | Input::Written { .. } | Input::Backlog) {
            self.baseline.times.note_event(now.instant);
        }
        let changes = &mut self.changes;
        let violations = Violations {
            files: &changes.files,
            locks: &self.locks,
            rule_counts: &self.rule_counts,
        };
        match input {
            Input::Exec(exec) => {
                violations.take_exec(&exec, &self.learner);
                self.locks.grant(&changes.files, &exec.record);
            }
            Input::Open(open) => violations.take_open(*open, &mut self.learner),
            Input::Undecided(open) => self.open_writes.add(*open, now.instant),
            Input::Refusal(refusal, actor) => {
                violations.take_refusal(&refusal, actor, &mut self.learner)
            }
            Input::Change(change) => changes.take(&change, now),
            Input::Backlog => {
                changes.files.hurrying = true;
                self.guard
                    .inbox
                    .take_backlog()
                    .for_each(|change| changes.take(change, Moment::now()));
            }
            Input::Written { mask, id, actor } => {
                changes.writes.take(&mut changes.files, mask, id, actor.as_ref())
            }
            Input::Creator(path, actor) => changes.name_creator(&path, Some(&actor)),
            Input::Learn(rules, process) => self.learner.learn(&changes.files, &rules, &process),
            Input::Track { file, names } => self.track(file, names),
            Input::IgnoreFile(file) => ignoring::ignore_file(self.coverage(), file),
            Input::IgnoreDirectory(path) => {
                drop(ignoring::ignore_directory(self.coverage(), &path, system::wall_now()))
            }
            Input::Replan(plan, _in_force) => {
                if plan.watches_like(&changes.files.coverage.needs.plan) {
                    self.adopt_plan_with_same_marks(Arc::from(plan));
                    self.take_first_hashes(&[]);
                } else {
                    self.adopt_plan(Arc::from(plan));
                }
                self.baseline.times.note_new_files(now.instant);
            }
            Input::Flush(done) => {
                self.judge_open_writes();
                self.flushes.push((done, None));
            }
            Input::Finish(done) => {
                changes.report_all(now);
                self.judge_open_writes();
                // The next sensor would take the files that were left unmarked for new ones.
                while self.changes.is_behind() {
                    self.changes.catch_up(|| false);
                }
                self.baseline.store(&mut self.changes.files);
                self.baseline.flush(done);
            }
            Input::Rescan => self.adopt_plan(self.guard.plan()),
            Input::Query(query) => self.answer(*query),
            Input::Missed => self.has_lost_events = true,
            Input::Stop(_) => {}
        }
    }

    /// A plan with its applications resolved.
    fn rules_for(&mut self, plan: &Arc<Plan>) -> Arc<Rules> {
        let WatchedFiles { coverage, executables, running, .. } = &mut self.changes.files;
        let provenance = &self.guard.provenance;
        // The image is looked for only once a rule could need it.
        if !provenance.has_image() && plan.all_rulings().any(|it| !it.rule().is_predefined()) {
            provenance.set_image(coverage.tree.image(&self.openers.tracker));
        }
        executables.resolve(&coverage.tree.root, plan, &**running);
        facts::show_missing(&self.guard, &self.openers.tracker, plan, executables);
        self.learner.note_new_plan();
        let drift = self.drift.adopt(&coverage.tree, &self.openers.tracker, plan);
        health::set(Feature::Drift, self.guard.workload.label(), self.drift.gap.as_deref());
        Arc::new(Rules { plan: Arc::clone(plan), executables: Some(executables.clone()), drift })
    }

    fn adopt_plan_with_same_marks(&mut self, plan: Arc<Plan>) {
        let rules = self.rules_for(&plan);
        self.guard.rules.store(rules);
        self.coverage().needs.plan = plan;
        self.locks.adopt(&mut self.changes.files);
        self.publish_gap();
    }

    fn adopt_plan(&mut self, plan: Arc<Plan>) {
        let rules = self.rules_for(&plan);
        let new = replan::apply(
            &mut self.changes.files.coverage,
            plan,
            |coverage| image_links::guard_all(coverage, &self.openers.guards),
            || {
                self.guard.rules.store(rules);
                Instant::now()
            },
        );
        self.locks.adopt(&mut self.changes.files);
        self.publish_gap();
        self.take_first_hashes(&new);
        self.changes.writes.rechecks.begin(Moment::now());
    }

    /// Takes in a file that the gate or the observer has come upon.
    fn track(&mut self, file: OwnedFd, names: Names) {
        let coverage = self.coverage();
        let Ok(found) = coverage.tree.identify(file) else { return };
        let bindings = match coverage.index.get(found.target.id) {
            Some(_) => Vec::new(),
            None => {
                let bind = |name: Name| Binding { origin: Arc::clone(&name.path), name };
                names.into_iter().map(bind).collect()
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
            Query::Inside(reply) => {
                let inside = |root| Inside {
                    root,
                    mounts: coverage.tree.mounts(&self.openers.tracker).unwrap_or_default(),
                    processes: (self.changes.files.running)(),
                };
                drop(reply.send(coverage.tree.root.try_clone().map(inside)))
            }
            Query::FileCounts(reply) => drop(reply.send(proof::count_files(coverage))),
            Query::Prove(first, reply) => {
                let prover = Prover {
                    coverage,
                    openers: &self.openers,
                    drift: &self.drift,
                    locks: &self.locks,
                };
                drop(reply.send(prover.prove(first)))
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

    fn publish_gap(&mut self) {
        let label = self.guard.workload.label();
        let gap = self.changes.files.coverage.gap.as_deref();
        if self.guard.set_gap(gap) {
            health::set(Feature::Coverage, label, gap);
        }
        if self.shown_gap != self.locks.gap {
            self.shown_gap.clone_from(&self.locks.gap);
            health::set(Feature::DenyChanges, label, self.locks.gap.as_deref());
        }
    }
}
