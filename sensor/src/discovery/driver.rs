//! Takes each container through its life cycle, and does what each new phase asks for.

use std::{
    collections::HashMap,
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use sensor_engines::{Answer, Claim, Description, Listing};
use sensor_kernel::{cgroupfs::CgroupId, system};

use super::{
    candidate::{Candidate, Site},
    candidates::Candidates,
    lifecycle::{Cause, Event, Phase, Start},
    listings::Listings,
    shared::Shared,
    watchers::Watchers,
};
use crate::{
    enforcement::guard::{Arming, Guard, Opener},
    reporting::metrics::METRICS,
    workload::{FirstProcess, Presence},
};

/// The time to arm a container where there is no start barrier.
const TIMEOUT_WITHOUT_BARRIER: Duration = Duration::from_secs(5);

pub struct Driver {
    shared: Arc<Shared>,
    pub candidates: Candidates,
    pub watchers: Watchers,
    listings: Listings,
    /// Since when there is a start barrier, in nanoseconds since the epoch.
    barrier_since: Option<i64>,
}

impl Driver {
    pub fn new(shared: &Arc<Shared>, watchers: Watchers) -> Self {
        Self {
            shared: Arc::clone(shared),
            candidates: Candidates::default(),
            watchers,
            listings: Listings::default(),
            barrier_since: (!shared.options.barrier_timeout.is_zero()).then(system::wall_now),
        }
    }

    pub fn timeout(&self) -> Duration {
        if self.barrier_since.is_some() {
            self.shared.options.barrier_timeout
        } else {
            TIMEOUT_WITHOUT_BARRIER
        }
    }

    pub fn notice(&mut self, site: Site, claim: Claim) -> Option<CgroupId> {
        let key = self.candidates.add(site, claim, Instant::now())?;
        if self.check_enclosure(key) {
            return Some(key);
        }
        let candidate = self.candidates.get(key)?;
        let id = candidate.claim.id.clone();
        if let Site::Cgroup(cgroup) = &candidate.site {
            if candidate.claim.has_id() {
                self.shared.openers.tracker.add_container(cgroup);
            }
            // Its engine's list told of it before the kernel did.
            let is_listed = |it: &Candidate| it.claim.id == id && it.cgroup().is_none();
            for listed in self.candidates.keys_where(is_listed) {
                self.forget(listed);
            }
        }
        if self.candidates.get(key)?.cgroup().is_some() {
            self.listings.note_new_run(&id);
        }
        Some(key)
    }

    pub fn forget(&mut self, key: CgroupId) {
        self.apply(key, Event::Ended, None);
        if let Some(gone) = self.candidates.remove(key)
            && gone.cgroup().is_some()
            && !self.candidates.knows(&gone.claim.id)
        {
            self.listings.note_end(&gone.claim.id, Instant::now());
        }
    }

    /// True if it lies inside another container, or bears the id of one.
    fn check_enclosure(&mut self, key: CgroupId) -> bool {
        let candidate = self.candidates.get(key);
        let is_enclosed = candidate.is_some_and(|it| self.candidates.doubt_about(it).is_some());
        self.apply(key, if is_enclosed { Event::Enclosed } else { Event::Freed }, None);
        is_enclosed
    }

    /// Looks at what runs in a candidate, unless nothing could come of that.
    pub fn examine(&mut self, key: CgroupId) -> Option<Presence> {
        let candidate = self.candidates.get(key)?;
        if matches!(candidate.phase, Phase::Armed | Phase::PassedOver) {
            return None;
        }
        let (presence, first) = candidate.look(&self.shared.openers.tracker);
        self.saw(key, presence, first.as_ref());
        Some(presence)
    }

    /// Begins to arm a container that is built, while its engine gets round to starting it. Until the
    /// runtime that built it has ended, its mounts are not final.
    pub fn examine_ahead(&mut self, key: CgroupId) {
        let Some(candidate) = self.candidates.get(key) else { return };
        let (presence, first) = candidate.look(&self.shared.openers.tracker);
        let is_still_with_its_runtime = |first: &FirstProcess| {
            let record = self.shared.openers.tracker.of_process(first.process.0);
            record.is_none_or(|record| record.header.parent == first.stat.parent)
        };
        if presence != Presence::Waiting || !first.as_ref().is_some_and(is_still_with_its_runtime) {
            self.saw(key, presence, first.as_ref());
        }
    }

    fn saw(&mut self, key: CgroupId, presence: Presence, first: Option<&FirstProcess>) {
        let Some(candidate) = self.candidates.get_mut(key) else { return };
        let is_occupied = candidate.note_presence(presence, Instant::now());
        if candidate.phase == Phase::Enclosed && self.check_enclosure(key) {
            return;
        }
        if is_occupied || presence == Presence::Empty {
            self.apply(key, Event::Seen(presence), first);
        }
        if let Some(first) = first.filter(|first| self.is_attributed(key, first)) {
            self.apply(key, Event::Attributed, Some(first));
        }
    }

    /// Whether the gate would judge this process's opens by this container's rules.
    fn is_attributed(&self, key: CgroupId, first: &FirstProcess) -> bool {
        let awaits_proof = |it: &Candidate| it.phase.after(Event::Attributed) != it.phase;
        self.candidates.get(key).is_some_and(awaits_proof)
            && matches!(self.shared.openers.of_thread(first.thread.0), Opener::Bound(_, guard) if guard.workload.cgroup == key)
    }

    /// A process has begun a program in a candidate, in a mount namespace of its own.
    pub fn entered(&mut self, key: CgroupId) {
        let Some(candidate) = self.candidates.get_mut(key) else { return };
        candidate.active_at = Instant::now();
        let before = candidate.phase;
        if self.examine(key) != Some(Presence::Empty) {
            return;
        }
        // It has run and ended already.
        if matches!(before, Phase::Identified | Phase::Marking(Start::Pending)) {
            self.report_unarmed_start(key, system::wall_now());
        } else if let Some(candidate) = self.candidates.get_mut(key) {
            candidate.run.ended_unclaimed = before.lacks_owner();
        }
    }

    pub fn answered(&mut self, key: CgroupId, answer: anyhow::Result<Answer>) {
        let Some(candidate) = self.candidates.get_mut(key) else { return };
        candidate.inquiry.take_answer();
        if !candidate.wants_answer() {
            return;
        }
        // An engine may have learned of it since an earlier question was put.
        let is_fresh =
            candidate.run.waiting_since.is_none_or(|it| candidate.inquiry.has_answer_since(it));
        let by_hook = candidate.run.announced.as_ref().map(|it| it.description.clone());
        let (event, description) = match answer {
            Ok(Answer::Workload(description)) => (Some(Event::Claimed), Some(description)),
            Ok(Answer::NotAWorkload) => (Some(Event::Sandbox), None),
            Ok(_) if !is_fresh || !candidate.phase.lacks_owner() => (None, None),
            Ok(Answer::Unknown | Answer::EngineDown) if by_hook.is_some() => {
                (Some(Event::Claimed), by_hook)
            }
            Ok(Answer::Unknown) => (Some(Event::Unknown), None),
            Ok(Answer::EngineDown) => (Some(Event::EngineDown), None),
            Err(error) => {
                candidate.run.error = Some(error);
                (Some(Event::EngineFailed), None)
            }
        };
        if candidate.run.occupied_since.is_some() || event == Some(Event::EngineFailed) {
            candidate.inquiry.retry_later(Instant::now());
        }
        let has_owner = matches!(event, Some(Event::Claimed | Event::Sandbox));
        if description.is_some() {
            candidate.run.description = description;
            // It has run under the rules of what the hook took it for.
            if matches!(candidate.phase, Phase::Armed | Phase::Marked(Start::Done)) {
                candidate.run.announced = None;
                candidate.run.was_unclaimed = true;
            }
        }
        let cgroup = candidate.cgroup().cloned();
        let has_run = candidate.run.ended_unclaimed && event == Some(Event::Claimed);
        if has_owner && self.check_enclosure(key) {
            return;
        }
        if let Some(event) = event {
            self.apply(key, event, None);
        }
        if event == Some(Event::Claimed) {
            self.report_again_with_pod(key);
        }
        if has_owner {
            for inner in
                cgroup.iter().flat_map(|it| self.candidates.keys_inside(it)).collect::<Vec<_>>()
            {
                self.check_enclosure(inner);
            }
        }
        if self.examine(key) == Some(Presence::Empty) && has_run {
            self.report_unarmed_start(key, system::wall_now());
        }
    }

    pub fn listed(&mut self, listing: Listing) {
        let news = self.listings.take(listing, Instant::now());
        for gone in news.gone {
            for key in self.candidates.keys_where(|candidate| candidate.claim.is_to(&gone)) {
                match self.candidates.get(key).map(|it| (&it.site, it.phase)) {
                    Some((Site::Listing, _)) => self.forget(key),
                    Some((_, Phase::Unguarded(Cause::NoProcess))) => {
                        self.apply(key, Event::Ended, None)
                    }
                    _ => {}
                }
            }
        }
        let mut running = news.running;
        let seen_running = self.candidates.iter().filter(|it| !it.phase.doubts_that_it_runs());
        let seen_running: HashMap<_, _> =
            seen_running.map(|it| (&it.claim.id, &it.claim)).collect();
        running.retain(|listed| !seen_running.get(&listed.id).is_some_and(|it| it.is_to(listed)));
        for claim in running {
            let keys = self.candidates.keys_where(|candidate| candidate.claim.is_to(&claim));
            // A user's engine cannot put a second container beside another's of that id.
            if keys.is_empty() && !(claim.user.is_some() && self.candidates.knows(&claim.id)) {
                self.notice(Site::Listing, claim);
            }
            for key in keys {
                self.examine(key);
                self.apply(key, Event::ListedAsRunning, None);
                if let Some(candidate) = self.candidates.get_mut(key) {
                    candidate.inquiry.ask_again(Instant::now());
                }
            }
        }
    }

    pub fn marked(&mut self, guard: &Arc<Guard>, outcome: io::Result<()>) {
        let key = guard.workload.cgroup;
        if !self.shared.openers.guards.is_current(guard) {
            return;
        }
        if guard.workload.is_host() {
            return guard.set_arming(match outcome {
                Ok(()) => Arming::Host,
                Err(error) => Arming::Unguarded(error.to_string()),
            });
        }
        match outcome {
            Ok(()) => {
                // It may have started meanwhile, if its runtime does not wait at the barrier.
                self.examine(key);
                self.apply(key, Event::MarksPlaced, None);
                self.examine(key);
            }
            Err(error) => self.fail_marking(key, error),
        }
    }

    fn fail_marking(&mut self, key: CgroupId, error: io::Error) {
        if let Some(candidate) = self.candidates.get_mut(key) {
            candidate.run.error = Some(error.into());
        }
        self.apply(key, Event::MarkingFailed, None);
    }

    /// The process that stood for a container has ended. Others may run on.
    pub fn exited(&mut self, guard: Arc<Guard>) {
        let key = guard.workload.cgroup;
        let Some(candidate) = self.candidates.get(key) else { return };
        if !self.shared.openers.guards.is_current(&guard) {
            return;
        }
        match candidate.look(&self.shared.openers.tracker) {
            (Presence::Started, Some(next)) => {
                if candidate.phase == Phase::Armed {
                    guard.set_arming(Arming::Proved(next.thread));
                }
                self.watchers.follow(guard, &next);
            }
            _ => {
                self.listings.note_end(&candidate.claim.id, Instant::now());
                self.apply(key, Event::Ended, None);
            }
        }
    }

    /// Moves a candidate on. `first` comes with the events that a look has brought.
    pub fn apply(&mut self, key: CgroupId, event: Event, first: Option<&FirstProcess>) {
        let Some(candidate) = self.candidates.get_mut(key) else { return };
        let Some(before) = candidate.take(event, Instant::now()) else { return };
        match candidate.phase {
            Phase::Asking(_) | Phase::AwaitingEngine => {}
            Phase::Unclaimed(_) => {
                self.watchers.remove(key);
                if before == Phase::AwaitingEngine && event == Event::TimedOut {
                    self.report_unarmed_start(key, system::wall_now());
                }
            }
            Phase::Noticed | Phase::Enclosed | Phase::PassedOver | Phase::Identified => {
                self.watchers.remove(key)
            }
            Phase::Marking(start) => self.begin_marking(key, before, start, first),
            Phase::Marked(_) => self.count_arming(key, before),
            Phase::Armed => {
                if let (Some(guard), Some(first)) = (self.shared.openers.guards.get(key), first) {
                    guard.set_arming(Arming::Proved(first.thread));
                    let Guard { workload, .. } = &*guard;
                    let mode = guard.plan().mode.title();
                    tracing::info!(
                        id = workload.id,
                        name = workload.subject.name,
                        mode,
                        "armed a container"
                    );
                }
            }
            Phase::Unguarded(cause) => self.declare_unguarded(key, cause),
        }
    }

    fn begin_marking(
        &mut self,
        key: CgroupId,
        before: Phase,
        start: Start,
        first: Option<&FirstProcess>,
    ) {
        let (Some(candidate), Some(first)) = (self.candidates.get(key), first) else { return };
        if !before.has_marks()
            && let (Site::Cgroup(cgroup), Some(description)) =
                (&candidate.site, &candidate.run.description)
            && let Err(error) =
                self.watchers.mark(cgroup, description.clone(), first, start == Start::Pending)
        {
            return self.fail_marking(key, error);
        }
        if start == Start::Done {
            self.report_unarmed_start(key, system::wall_time(first.stat.born));
        }
    }

    fn count_arming(&self, key: CgroupId, before: Phase) {
        let was_reported = self.candidates.get(key).is_some_and(|it| it.run.reported);
        let outcome = match before {
            Phase::Marking(Start::Pending) if !was_reported => "before_start",
            Phase::Marking(_) | Phase::Unguarded(_) => "after_start",
            _ => return,
        };
        METRICS.armings.with_label_values(&[outcome]).inc();
    }

    /// Tells of a container that was born while there was a start barrier, and has run unarmed all the same.
    /// Another sensor may have armed one that the hook has announced.
    fn report_unarmed_start(&mut self, key: CgroupId, born: i64) {
        let Some(candidate) = self.candidates.get(key) else { return };
        if self.barrier_since.is_none_or(|since| born < since) || candidate.run.announced.is_some()
        {
            return;
        }
        let reason = candidate.why_it_started_unarmed().to_owned();
        self.with_guard(key, |driver, guard| driver.report_once(guard, reason));
    }

    /// An incident that names no pod makes no Kubernetes Event, so it is repeated once the pod is known.
    fn report_again_with_pod(&mut self, key: CgroupId) {
        let Some(Candidate { run, .. }) = self.candidates.get_mut(key) else { return };
        if run.description.as_ref().is_some_and(|it| it.pod.is_some())
            && let Some(reason) = run.reported_without_name.take()
        {
            self.with_guard(key, |driver, guard| driver.watchers.report_unguarded(guard, reason));
        }
    }

    /// A container that has no guard is listed only while `report` runs.
    fn with_guard(&mut self, key: CgroupId, report: impl FnOnce(&mut Self, &Guard)) {
        let had_guard = self.shared.openers.guards.get(key).is_some();
        if let Some(guard) = self.guard_to_report(key) {
            report(self, &guard);
        }
        if !had_guard {
            self.watchers.remove(key);
        }
    }

    fn declare_unguarded(&mut self, key: CgroupId, cause: Cause) {
        let Some(candidate) = self.candidates.get(key) else { return };
        let reason = candidate.reason(cause, self.timeout());
        if !candidate.phase.has_marks() {
            self.watchers.stop_watcher(key);
        }
        if let Some(guard) = self.guard_to_report(key) {
            guard.set_arming(Arming::Unguarded(reason.clone()));
            self.report_once(&guard, reason);
        }
    }

    /// Its guard. One that has none gets one without a watcher.
    fn guard_to_report(&mut self, key: CgroupId) -> Option<Arc<Guard>> {
        let candidate = self.candidates.get(key)?;
        let nameless = || Description { id: candidate.claim.id.clone(), ..Description::default() };
        Some(self.shared.openers.guards.get(key).unwrap_or_else(|| {
            self.watchers.list(key, candidate.run.description.clone().unwrap_or_else(nameless))
        }))
    }

    fn report_once(&mut self, guard: &Guard, reason: String) {
        let Some(candidate) = self.candidates.get_mut(guard.workload.cgroup) else { return };
        if !std::mem::replace(&mut candidate.run.reported, true) {
            if candidate.run.description.is_none() {
                candidate.run.reported_without_name = Some(reason.clone());
            }
            METRICS.armings.with_label_values(&["unguarded"]).inc();
            self.watchers.report_unguarded(guard, reason);
        }
    }
}
