//! The containers' task: it takes signals, keeps the timers, and publishes how the containers stand.

use std::{
    cell::LazyCell,
    sync::Arc,
    time::{Duration, Instant},
};

use sensor_kernel::{cgroupfs::CgroupId, procfs::Proc};
use sensor_policy::Rulebook;
use tokio::sync::{Notify, mpsc::UnboundedReceiver};

use super::{
    barrier::WaitingExec,
    candidate::{Candidate, Site},
    driver::Driver,
    engine_health,
    lifecycle::{Event, Phase},
    search,
    shared::{Shared, Summary, UnclaimedContainer},
    signal::Signal,
    survey,
    waiters::{Waiters, Who},
    watchers::Watchers,
};
use crate::{
    enforcement::{guard::State, observer::CgroupNews, watcher},
    workload::{Doubt, Workload},
};

/// How often the cgroup tree is read without eBPF.
const POLL: Duration = Duration::from_secs(1);
/// How often it is read with eBPF, in case anything was missed.
const RESYNC: Duration = Duration::from_secs(60);
/// How often the containers that are not armed are looked at.
const REVIEW: Duration = Duration::from_secs(5);
/// How often one is looked at that is being built or started.
const LOOK_AHEAD: Duration = Duration::from_millis(8);

struct Task {
    shared: Arc<Shared>,
    driver: Driver,
    waiters: Waiters,
    survey_hint: Arc<Notify>,
    reannounced: bool,
}

pub async fn serve(
    shared: Arc<Shared>,
    for_watchers: watcher::Handles,
    rulebook: Arc<Rulebook>,
    mut signals: UnboundedReceiver<Signal>,
) {
    let survey_hint = Arc::new(Notify::new());
    tokio::spawn(survey::run(
        Arc::clone(&shared.engines),
        shared.signals.clone(),
        Arc::clone(&survey_hint),
    ));
    let resync_period = if shared.features.has_ebpf() { RESYNC } else { POLL };
    let mut watchers = Watchers::new(Arc::clone(&shared), for_watchers, rulebook);
    if let Some(root) = &shared.options.host_root {
        watchers.watch_host(root);
    }
    let driver = Driver::new(&shared, watchers);
    let mut task =
        Task { shared, driver, waiters: Waiters::default(), survey_hint, reannounced: false };
    let [mut resync_at, mut review_at, mut look_at] = [Instant::now(); 3];
    loop {
        let now = Instant::now();
        if resync_at <= now {
            task.resync();
            resync_at = now + resync_period;
        } else if review_at <= now {
            task.review();
            review_at = now + REVIEW;
        }
        let changing = task.driver.candidates.keys_where(|it| it.is_about_to_change(now));
        let more_to_see = !changing.is_empty();
        if look_at <= now {
            changing.into_iter().for_each(|key| task.driver.examine_ahead(key));
            look_at = now + LOOK_AHEAD;
        }
        let next_deadline = task.time_out();
        let next_question = task.ask();
        task.waiters.release(&task.driver.candidates);
        task.publish();
        let timers = [more_to_see.then_some(look_at), next_deadline, next_question];
        let wake_at = timers.into_iter().flatten().fold(resync_at.min(review_at), Instant::min);
        if let Ok(Some(signal)) = tokio::time::timeout_at(wake_at.into(), signals.recv()).await {
            task.take(signal);
        }
    }
}

impl Task {
    fn take(&mut self, signal: Signal) {
        let driver = &mut self.driver;
        match signal {
            Signal::Cgroups(CgroupNews::Made(cgroup, claim)) => {
                if self.shared.openers.tracker.cgroups.is_searched(&cgroup) {
                    driver.notice(Site::Cgroup(cgroup), claim);
                }
            }
            Signal::Cgroups(CgroupNews::Removed(key)) => driver.forget(key),
            Signal::Cgroups(CgroupNews::Entered(process, homes)) => self.entered(process, homes),
            Signal::Exited(guard) => driver.exited(guard),
            Signal::RuntimeWaits(exec) => self.runtime_waits(exec),
            Signal::Announced(container, reply) => {
                if let Some(key) =
                    search::announced(&self.shared.openers.tracker, driver, container)
                {
                    self.waiters.add(
                        Who::Hook(reply),
                        &mut driver.candidates,
                        vec![key],
                        Instant::now(),
                    );
                }
            }
            Signal::Reannounced => self.reannounced = true,
            Signal::Described(key, answer) => driver.answered(key, answer),
            Signal::Listed(listing) => driver.listed(listing),
            Signal::Marked(guard, outcome) => driver.marked(&guard, outcome),
            Signal::Replan(rulebook, done) => driver.watchers.replan(rulebook, &done),
            Signal::Flush(reply) => drop(reply.send(driver.watchers.flush())),
            Signal::Finish(done) => driver.watchers.finish(&done),
            Signal::EngineFound => {
                for candidate in driver.candidates.iter_mut() {
                    candidate.inquiry.ask_again(Instant::now());
                }
            }
            Signal::Cgroups(CgroupNews::Lost) => self.resync(),
        }
    }

    fn entered(&mut self, process: Proc, mut homes: Vec<CgroupId>) {
        homes.retain(|key| self.driver.candidates.get(*key).is_some());
        let is_container = |key: &CgroupId| {
            let candidate = self.driver.candidates.get(*key);
            candidate.is_some_and(|it| it.claim.has_id() || it.run.description.is_some())
        };
        if !homes.iter().any(is_container) {
            homes.extend(search::by_version_1(
                &self.shared.openers.tracker,
                &mut self.driver,
                process,
            ));
            self.survey_hint.notify_one();
        }
        homes.into_iter().for_each(|key| self.driver.entered(key));
    }

    fn runtime_waits(&mut self, exec: Arc<WaitingExec>) {
        if !self.shared.features.has_ebpf() {
            search::read_tree(&self.shared.openers.tracker, &mut self.driver);
        }
        let may_be_next =
            |it: &Candidate| it.phase.doubts_that_it_runs() && it.phase != Phase::Enclosed;
        for key in self.driver.candidates.keys_where(may_be_next) {
            self.driver.examine(key);
        }
        let now = Instant::now();
        for candidate in self.driver.candidates.iter_mut() {
            if matches!(candidate.phase, Phase::Marked(_)) {
                candidate.active_at = now;
            }
        }
        // A user's own engine must not delay anybody else's starts.
        let user = LazyCell::new(|| exec.runtime.status().map(|status| status.uid));
        let concerns = |it: &Candidate| it.claim.user.is_none() || it.claim.user == *user;
        let chosen = self.driver.candidates.keys_where(concerns);
        self.waiters.add(Who::Start(exec), &mut self.driver.candidates, chosen, now);
    }

    fn resync(&mut self) {
        let tracker = &self.shared.openers.tracker;
        search::read_tree(tracker, &mut self.driver);
        let is_gone =
            |it: &Candidate| matches!(&it.site, Site::Cgroup(own) if !tracker.cgroups.exists(own));
        for key in self.driver.candidates.keys_where(is_gone) {
            self.shared.signals.after_notifications(Signal::Cgroups(CgroupNews::Removed(key)));
        }
        search::read_version_1_tree(tracker, &mut self.driver);
        self.review();
    }

    fn review(&mut self) {
        // No event tells of the end of a cgroup of version 1.
        let is_gone = |it: &Candidate| match (&it.site, &self.shared.openers.tracker.version_1) {
            (Site::Version1(cgroup), Some(cgroups)) => !cgroups.exists(cgroup),
            _ => false,
        };
        for key in self.driver.candidates.keys_where(is_gone) {
            self.driver.forget(key);
        }
        for key in self.driver.candidates.keys_where(|_| true) {
            self.driver.examine(key);
        }
        let needs_podmans_word = |it: &Candidate| {
            let is_in_doubt = it.phase == Phase::Identified && it.run.occupied_since.is_some();
            it.claim.podman && (is_in_doubt || it.cgroup().is_none())
        };
        if self.driver.candidates.iter().any(needs_podmans_word) {
            self.survey_hint.notify_one();
        }
    }

    /// Gives up on those that are overdue, and gives the next deadline.
    fn time_out(&mut self) -> Option<Instant> {
        let timeout = self.driver.timeout();
        let now = Instant::now();
        let is_overdue = |it: &Candidate| it.is_overdue(timeout, now);
        for key in self.driver.candidates.keys_where(is_overdue) {
            self.driver.examine(key);
            if self.driver.candidates.get(key).is_some_and(is_overdue) {
                self.driver.apply(key, Event::TimedOut, None);
            }
        }
        self.driver.candidates.iter().filter_map(|it| it.deadline(timeout)).min()
    }

    /// Puts the questions that are due, and gives the time of the next.
    fn ask(&mut self) -> Option<Instant> {
        let candidates = &mut self.driver.candidates;
        let now = Instant::now();
        let due_at = |it: &Candidate| if it.wants_answer() { it.inquiry.due_at() } else { None };
        let is_due = |it: &Candidate| due_at(it).is_some_and(|at| at <= now);
        for key in candidates.keys_where(|it| is_due(it) && candidates.may_ask_about(it)) {
            let Some(candidate) = candidates.get_mut(key) else { continue };
            candidate.inquiry.put(now);
            let shared = Arc::clone(&self.shared);
            let claim = candidate.claim.clone();
            tokio::spawn(async move {
                let answer = shared.engines.describe(&claim).await;
                engine_health::note_answers(&shared.engines);
                shared.signals.send(Signal::Described(key, answer))
            });
        }
        // One that is due and was not asked about waits for an answer, which will wake us.
        candidates.iter().filter_map(due_at).filter(|at| *at > now).min()
    }

    fn publish(&self) {
        let candidates = &self.driver.candidates;
        let host = self.shared.openers.guards.get(Workload::HOST);
        let host = host.map(|it| it.state());
        let host_is_armed = host.is_none_or(|it| matches!(it, State::Armed | State::Partial));
        let entry = |it: &Candidate| {
            let since = it.run.occupied_since?;
            let doubt = if it.phase == Phase::Enclosed {
                candidates.doubt_about(it)?
            } else {
                Doubt::Unclaimed
            };
            let cgroup = it.cgroup().map(|cgroup| cgroup.path.clone()).unwrap_or_default();
            Some(UnclaimedContainer { since, cgroup, claim: it.claim.clone(), doubt })
        };
        let unidentified = candidates.iter().filter(|it| it.phase.is_unidentified());
        let all_are_armed = !candidates.iter().any(|it| it.phase.delays_readiness());
        self.shared.summary.send_replace(Summary {
            is_host_arming: host == Some(State::Arming),
            reannounced: self.reannounced,
            ready: self.reannounced && host_is_armed && all_are_armed,
            settled: self.reannounced && !candidates.iter().any(|it| it.phase.has_deadline()),
            unclaimed: unidentified.filter_map(entry).collect(),
        });
    }
}
