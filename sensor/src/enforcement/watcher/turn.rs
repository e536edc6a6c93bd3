//! A watcher's work: it arms its workload, and then takes what comes to its inbox and what is due.

use std::{
    io,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use sensor_kernel::{clock::Moment, procfs::Proc, root::Root, system};
use sensor_policy::Plan;

use super::{
    baselines::WorkloadBaseline, handles::Handles, in_force::InForce, learning::Learner,
    open_writes::OpenWrites, pacing::CatchUpTimes, pool::Next, queries, users,
    violations::Violations,
};
use crate::enforcement::{
    changes::{Changes, Flush, HashBudget, Unsettled, WatchedFiles},
    coverage::{
        Coverage, Disk,
        ignoring::{self, ImageWalk},
        image_links, opened, scan,
    },
    done::Done,
    guard::{Guard, Openers},
    inbox::Input,
    marks::Inherited,
    programs::Executables,
    verdicts::RuleCounts,
};

/// How long events wait for a watcher that is catching up.
const TURN: Duration = Duration::from_millis(250);
/// How long a watcher keeps its thread after an input, as more are likely to follow.
const LINGER: Duration = Duration::from_millis(100);

pub struct Watcher {
    guard: Arc<Guard>,
    openers: Arc<Openers>,
    rule_counts: Arc<RuleCounts>,
    changes: Changes<Disk>,
    baseline: WorkloadBaseline,
    in_force: InForce,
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
                is_overloaded: false,
                hash_budget: HashBudget::default(),
                unsettled: Unsettled::default(),
                report: Box::new(move |finding| reporter.report(finding)),
                running: Box::new(move || {
                    cgroup.iter().flat_map(|it| openers.tracker.processes_in(it)).collect()
                }),
                lives: Box::new(|pid, born| Proc(pid).lives_since(born)),
            }),
            baseline: WorkloadBaseline::new(Arc::clone(&handles.baselines)),
            rule_counts: Arc::clone(&handles.rule_counts),
            in_force: InForce::new(handles, guard),
            learner: Learner::new(handles),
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
            self.changes.files.executables.note_release(system::boot_now());
        }
        self.adopt_plan_with_same_marks(self.guard.plan());
        if may_read {
            self.changes.begin_hashing(&start.new);
        }
        // They may have ended by the time that the baseline is compared.
        let running = if is_waiting { Vec::new() } else { (self.changes.files.running)() };
        on_marked();
        if !may_read {
            if shares_users {
                self.read_users();
            }
            self.changes.begin_hashing(&start.new);
        }
        let late =
            if is_waiting { Some(scan::end_start(self.coverage(), start.put_off)) } else { None };
        self.changes.files.now = Moment::now();
        match late {
            Some(late) => self.changes.check_marked_late(&late),
            None => self.baseline.report_differences(&mut self.changes.files, &running),
        }
        self.coverage().compact();
        self.changes.begin_rechecks(Moment::now());
        self.baseline.times.note_new_files(Instant::now());
    }

    fn read_users(&self) {
        let read = || users::read(self.changes.files.root()).unwrap_or_default();
        self.guard.workload.users.get_or_init(read);
    }

    pub fn take_turn(&mut self) -> Next {
        let guard = Arc::clone(&self.guard);
        let mut rest_at = Instant::now();
        loop {
            self.changes.files.is_overloaded = guard.inbox.is_busy();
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
            self.image_walk.has_work(&coverage.tree) || self.changes.has_files_to_hash();
        let times = [
            self.changes.due(),
            self.catch_up.due,
            self.open_writes.due,
            has_idle_work.then(Instant::now),
            coverage.needs.overlap,
            if self.changes.is_settled() { self.baseline.times.due } else { None },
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
        if self.changes.take_has_reported() {
            self.baseline.times.note_report(now);
        }
        if self.guard.inbox.is_empty() && self.changes.has_files_to_hash() {
            self.changes.hash_next();
            self.baseline.times.note_new_files(now);
        }
        if self.baseline.times.due.is_some_and(|at| at <= now) && self.changes.is_settled() {
            self.baseline.store(&mut self.changes.files);
        }
        self.in_force.follow(&mut self.changes.files.coverage, now);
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
                if self.baseline.times.due.is_some() && self.changes.is_settled() {
                    self.baseline.store(&mut self.changes.files);
                }
                self.baseline.flush(done);
            } else if done.is_awaited() {
                self.flushes.push((done, flush));
            }
        }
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
            locks: &self.in_force.locks,
            rule_counts: &self.rule_counts,
        };
        match input {
            Input::Exec(exec) => {
                violations.take_exec(&exec, &self.learner);
                self.in_force.locks.grant(&changes.files, &exec.record);
            }
            Input::Open(open) => violations.take_open(*open, &mut self.learner),
            Input::Undecided(open) => self.open_writes.add(*open, now.instant),
            Input::Refusal(refusal, actor) => {
                violations.take_refusal(&refusal, actor, &mut self.learner)
            }
            Input::Change(change) => changes.take(&change, now),
            Input::Backlog => {
                changes.files.is_overloaded = true;
                self.guard
                    .inbox
                    .take_backlog()
                    .for_each(|change| changes.take(change, Moment::now()));
            }
            Input::Written { mask, id, actor } => changes.take_write(mask, id, actor.as_ref()),
            Input::Creator(path, actor) => changes.name_creator(&path, Some(&actor)),
            Input::Learn(rules, process) => self.learner.learn(&changes.files, &rules, &process),
            Input::Track { file, names } => opened::track(self.coverage(), file, names),
            Input::IgnoreFile(file) => ignoring::ignore_file(self.coverage(), file),
            Input::IgnoreDirectory(path) => {
                drop(ignoring::ignore_directory(self.coverage(), &path, system::wall_now()))
            }
            Input::Replan(plan, _in_force) => {
                if plan.watches_like(changes.files.plan()) {
                    self.adopt_plan_with_same_marks(Arc::from(plan));
                    self.changes.begin_hashing(&[]);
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
            Input::Query(query) => {
                queries::answer(*query, &changes.files, &self.in_force, &self.openers)
            }
            Input::Missed => self.has_lost_events = true,
            Input::Stop(_) => {}
        }
    }

    fn adopt_plan_with_same_marks(&mut self, plan: Arc<Plan>) {
        self.learner.note_new_plan();
        self.in_force.keep_marks(&mut self.changes.files, plan);
    }

    fn adopt_plan(&mut self, plan: Arc<Plan>) {
        self.learner.note_new_plan();
        let new = self.in_force.renew_marks(&mut self.changes.files, plan);
        self.changes.begin_hashing(&new);
        self.changes.begin_rechecks(Moment::now());
    }
}
