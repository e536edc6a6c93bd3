//! The registry's task: it takes signals, keeps the timers, and publishes how the containers stand.

use std::{
    cell::LazyCell,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::sync::{Notify, mpsc::UnboundedReceiver};

use super::{
    Signal, Stranger, Summary,
    candidate::{Candidate, Site},
    containers::Containers,
    discovery,
    lifecycle::{Event, Phase},
    survey,
    waiters::{Waiters, Who},
};
use crate::{
    kernel::{cgroupfs::CgroupId, procfs::Proc},
    policy::Rulebook,
    watch::{State, Watch, hold::Held},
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
    watch: Arc<Watch>,
    containers: Containers,
    waiters: Waiters,
    survey_hint: Arc<Notify>,
}

pub async fn serve(
    watch: Arc<Watch>,
    rulebook: Arc<Rulebook>,
    mut signals: UnboundedReceiver<Signal>,
) {
    let survey_hint = Arc::new(Notify::new());
    tokio::spawn(survey::run(Arc::clone(&watch), Arc::clone(&survey_hint)));
    let resync_period = if watch.tracker.tables.is_some() { RESYNC } else { POLL };
    let mut containers = Containers::new(&watch, rulebook);
    if let Some(root) = &watch.options.host_root {
        containers.guards.watch_host(root);
    }
    let mut task = Task { watch, containers, waiters: Waiters::default(), survey_hint };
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
        let changing = task.containers.candidates.keys_where(|it| it.is_about_to_change(now));
        let more_to_see = !changing.is_empty();
        if look_at <= now {
            changing.into_iter().for_each(|key| task.containers.examine_ahead(key));
            look_at = now + LOOK_AHEAD;
        }
        let next_deadline = task.time_out();
        let next_question = task.ask();
        task.waiters.release(&task.containers.candidates);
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
        let containers = &mut self.containers;
        match signal {
            Signal::Made(cgroup, claim) => drop(containers.notice(Site::Cgroup(cgroup), claim)),
            Signal::Removed(key) => containers.forget(key),
            Signal::Entered(process, homes) => self.entered(process, homes),
            Signal::Exited(guard) => containers.exited(guard),
            Signal::Held(held) => self.hold(held),
            Signal::Announced(container, reply) => {
                if let Some(key) = discovery::announced(&self.watch.tracker, containers, container)
                {
                    self.waiters.add(Who::Hook(reply), &mut containers.candidates, vec![key]);
                }
            }
            Signal::Described(key, answer) => containers.answered(key, answer),
            Signal::Listed(listing) => containers.listed(listing),
            Signal::Marked(guard, outcome) => containers.marked(&guard, outcome),
            Signal::Replan(rulebook, token) => containers.guards.replan(rulebook, &token),
            Signal::Flush(token) => containers.guards.flush(&token),
            Signal::EngineFound => {
                for candidate in containers.candidates.iter_mut() {
                    candidate.inquiry.ask_again(Instant::now());
                }
            }
            Signal::Resync => self.resync(),
        }
    }

    fn entered(&mut self, process: Proc, mut homes: Vec<CgroupId>) {
        homes.retain(|key| self.containers.candidates.get(*key).is_some());
        let is_container = |key: &CgroupId| {
            let candidate = self.containers.candidates.get(*key);
            candidate.is_some_and(|it| it.claim.has_id() || it.run.description.is_some())
        };
        if !homes.iter().any(is_container) {
            homes.extend(discovery::by_version_1(
                &self.watch.tracker,
                &mut self.containers,
                process,
            ));
            self.survey_hint.notify_one();
        }
        homes.into_iter().for_each(|key| self.containers.entered(key));
    }

    fn hold(&mut self, held: Arc<Held>) {
        if self.watch.tracker.tables.is_none() {
            discovery::read_tree(&self.watch.tracker, &mut self.containers);
        }
        let may_be_next =
            |it: &Candidate| it.phase.doubts_that_it_runs() && it.phase != Phase::Enclosed;
        for key in self.containers.candidates.keys_where(may_be_next) {
            self.containers.examine(key);
        }
        let now = Instant::now();
        for candidate in self.containers.candidates.iter_mut() {
            if matches!(candidate.phase, Phase::Marked(_)) {
                candidate.active_at = now;
            }
        }
        // A user's own engine must not hold up anybody else's starts.
        let user = LazyCell::new(|| held.runtime.status().map(|status| status.uid));
        let concerns = |it: &Candidate| it.claim.user.is_none() || it.claim.user == *user;
        let chosen = self.containers.candidates.keys_where(concerns);
        self.waiters.add(Who::Start(held), &mut self.containers.candidates, chosen);
    }

    fn resync(&mut self) {
        let Watch { tracker, observer, .. } = &*self.watch;
        discovery::read_tree(tracker, &mut self.containers);
        let is_gone =
            |it: &Candidate| matches!(&it.site, Site::Cgroup(own) if !tracker.cgroups.exists(own));
        for key in self.containers.candidates.keys_where(is_gone) {
            observer.relay_after_events(Signal::Removed(key));
        }
        discovery::read_version_1_tree(tracker, &mut self.containers);
        self.review();
    }

    fn review(&mut self) {
        // No event tells of the end of a cgroup of version 1.
        let is_gone = |it: &Candidate| match (&it.site, &self.watch.tracker.version_1) {
            (Site::Version1(cgroup), Some(cgroups)) => !cgroups.exists(cgroup),
            _ => false,
        };
        for key in self.containers.candidates.keys_where(is_gone) {
            self.containers.forget(key);
        }
        for key in self.containers.candidates.keys_where(|_| true) {
            self.containers.examine(key);
        }
        let needs_podmans_word = |it: &Candidate| {
            let is_in_doubt = it.phase == Phase::Identified && it.run.occupied_since.is_some();
            it.claim.podman && (is_in_doubt || it.cgroup().is_none())
        };
        if self.containers.candidates.iter().any(needs_podmans_word) {
            self.survey_hint.notify_one();
        }
    }

    /// Gives up on those that are overdue, and gives the next deadline.
    fn time_out(&mut self) -> Option<Instant> {
        let timeout = self.containers.timeout();
        let deadline = |it: &Candidate| it.deadline(timeout);
        let now = Instant::now();
        let is_overdue = |it: &Candidate| deadline(it).is_some_and(|at| at <= now);
        for key in self.containers.candidates.keys_where(is_overdue) {
            self.containers.examine(key);
            if self.containers.candidates.get(key).is_some_and(is_overdue) {
                self.containers.apply(key, Event::TimedOut, None);
            }
        }
        self.containers.candidates.iter().filter_map(deadline).min()
    }

    /// Puts the questions that are due, and gives the time of the next.
    fn ask(&mut self) -> Option<Instant> {
        let candidates = &mut self.containers.candidates;
        let now = Instant::now();
        let due_at = |it: &Candidate| if it.wants_answer() { it.inquiry.due_at() } else { None };
        let is_due = |it: &Candidate| due_at(it).is_some_and(|at| at <= now);
        for key in candidates.keys_where(|it| is_due(it) && candidates.may_ask_about(it)) {
            let Some(candidate) = candidates.get_mut(key) else { continue };
            candidate.inquiry.put(now);
            let watch = Arc::clone(&self.watch);
            let claim = candidate.claim.clone();
            tokio::spawn(async move {
                watch.signal(Signal::Described(key, watch.engines.describe(&claim).await))
            });
        }
        // One that is due and was not asked about waits for an answer, which will wake us.
        candidates.iter().filter_map(due_at).filter(|at| *at > now).min()
    }

    fn publish(&self) {
        let candidates = &self.containers.candidates;
        let host = self.containers.guards.get(Workload::HOST);
        let host_is_armed =
            host.is_none_or(|it| matches!(it.state(), State::Armed | State::Partial));
        let stranger = |it: &Candidate| {
            let since = it.run.occupied_since?;
            let doubt = if it.phase == Phase::Enclosed {
                candidates.doubt_about(it)?
            } else {
                Doubt::Unclaimed
            };
            let cgroup = it.cgroup().map(|cgroup| cgroup.path.clone()).unwrap_or_default();
            Some(Stranger { since, cgroup, claim: it.claim.clone(), doubt })
        };
        let unidentified = candidates.iter().filter(|it| it.phase.is_unidentified());
        self.watch.summary.store(Arc::new(Summary {
            ready: host_is_armed && !candidates.iter().any(|it| it.phase.delays_readiness()),
            settled: !candidates.iter().any(|it| it.phase.has_deadline()),
            strangers: unidentified.filter_map(stranger).collect(),
        }));
    }
}
