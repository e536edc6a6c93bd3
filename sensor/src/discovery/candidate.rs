//! What is known of one thing that may be a container, and how it is looked at.

#![forbid(clippy::disallowed_methods)]

use std::time::{Duration, Instant};

use sensor_engines::{Claim, Description};
use sensor_kernel::{cgroupfs::Cgroup, procfs::Proc, root::Root};

use super::{
    inquiry::Inquiry,
    lifecycle::{Cause, Event, Phase, Start},
    signal::Announcement,
};
use crate::workload::{
    FirstProcess, Obstacle, Presence, ProgramExt as _, Tracker, unclaimed_members,
};

/// How long after something has happened to a container more is likely to.
const BUSY: Duration = Duration::from_secs(1);
/// How long a runtime may take to give a container its root.
const LONGEST_BUILD: Duration = Duration::from_secs(30);

/// Where a container was found.
pub enum Site {
    /// In the hierarchy that processes are attributed by. Only there can it be guarded.
    Cgroup(Cgroup),
    /// In a hierarchy of version 1 alone, as gVisor's are on a node that has both versions.
    Version1(Cgroup),
    /// In its engine's list alone.
    Listing,
}

/// What is known of the container's present run.
#[derive(Default)]
pub struct Run {
    pub description: Option<Description>,
    pub announced: Option<Announcement>,
    /// When it was first seen with a process.
    pub occupied_since: Option<Instant>,
    /// When it entered the phases that have a deadline.
    pub waiting_since: Option<Instant>,
    /// The last error of its engine or its watcher.
    pub error: Option<anyhow::Error>,
    /// It has run while no engine claimed it.
    pub was_unclaimed: bool,
    /// It has run and ended before any engine had answered.
    pub ended_unclaimed: bool,
    /// It has had its `Container.Unguarded`.
    pub reported: bool,
    /// The reason in that incident, if no engine had described the container by then.
    pub reported_without_name: Option<String>,
}

pub struct Candidate {
    pub site: Site,
    pub claim: Claim,
    pub phase: Phase,
    pub run: Run,
    pub inquiry: Inquiry,
    /// When something last happened to it.
    pub active_at: Instant,
}

impl Candidate {
    pub fn new(site: Site, claim: Claim, now: Instant) -> Self {
        let inquiry = Inquiry::new(now);
        Self { site, claim, phase: Phase::Noticed, run: Run::default(), inquiry, active_at: now }
    }

    pub fn cgroup(&self) -> Option<&Cgroup> {
        match &self.site {
            Site::Cgroup(cgroup) | Site::Version1(cgroup) => Some(cgroup),
            Site::Listing => None,
        }
    }

    /// What runs in it now.
    pub fn look(&self, tracker: &Tracker) -> (Presence, Option<FirstProcess>) {
        let (cgroups, cgroup) = match (&self.site, &tracker.version_1) {
            (Site::Cgroup(cgroup), _) => (&tracker.cgroups, cgroup),
            (Site::Version1(cgroup), Some(cgroups)) => (cgroups, cgroup),
            _ => return (Presence::NoOwnRoot, None),
        };
        let mut members = if self.run.description.is_some() {
            cgroups.members(cgroup)
        } else {
            unclaimed_members(cgroups, cgroup)
        };
        let announced = self.run.announced.as_ref().filter(|it| members.contains(&it.pid));
        if let Some(container) = announced {
            members = vec![container.pid];
        }
        // A fork of a process that has ended has executed nothing, and runs the program all the same.
        let is_at_home = |first: &FirstProcess| {
            let record = tracker.of_process(first.process.0);
            record.is_some_and(|it| it.program.homes().any(|home| home == cgroup.id))
        };
        match (FirstProcess::among(&members), announced) {
            ((Presence::Started, _), _) if matches!(self.site, Site::Version1(_)) => {
                (Presence::OutOfReach(Obstacle::NoCgroup), None)
            }
            ((Presence::Waiting, _), _) if matches!(self.site, Site::Version1(_)) => {
                (Presence::NoOwnRoot, None)
            }
            ((Presence::Waiting, Some(first)), _) if is_at_home(&first) => {
                (Presence::Started, Some(first))
            }
            ((Presence::NoOwnRoot, _), Some(container)) => match before_pivot(container) {
                Some(first) => (Presence::Waiting, Some(first)),
                None => (Presence::NoOwnRoot, None),
            },
            (found, _) => found,
        }
    }

    /// Whether what was seen in it makes it a container. Any cgroup can be named like one of `ctr`'s.
    fn is_occupied_by(&self, presence: Presence) -> bool {
        match presence {
            Presence::Empty => false,
            Presence::NoOwnRoot => self.claim.has_id() || matches!(self.site, Site::Listing),
            Presence::OutOfReach(Obstacle::OtherPidNamespace | Obstacle::RootRefused) => {
                self.claim.has_id() || self.run.description.is_some()
            }
            _ => true,
        }
    }

    /// Takes note of what a look has found. Gives whether that makes it a container.
    pub fn note_presence(&mut self, presence: Presence, now: Instant) -> bool {
        let is_occupied = self.is_occupied_by(presence);
        if !is_occupied {
            self.run.occupied_since = None;
        } else if self.run.occupied_since.is_none() {
            self.run.occupied_since = Some(now);
            self.inquiry.ask_again(now);
        }
        is_occupied
    }

    /// Moves it on. Gives the phase that it has left, or `None` if the event changes nothing.
    pub fn take(&mut self, event: Event, now: Instant) -> Option<Phase> {
        let before = self.phase;
        let phase = before.after(event);
        if phase == before && event != Event::Ended {
            return None;
        }
        self.phase = phase;
        self.active_at = now;
        if phase.has_deadline() {
            self.run.waiting_since.get_or_insert(now);
        } else if phase != Phase::Identified {
            self.run.waiting_since = None;
        }
        match phase {
            Phase::Noticed => self.run = Run::default(),
            Phase::Asking(_) if before == Phase::Noticed => self.inquiry.ask_again(now),
            Phase::Unclaimed(_) => self.run.was_unclaimed = true,
            _ => {}
        }
        Some(before)
    }

    pub fn is_overdue(&self, timeout: Duration, now: Instant) -> bool {
        self.deadline(timeout).is_some_and(|at| at <= now)
    }

    /// When it is to be given up on, if its phase has such a time.
    pub fn deadline(&self, timeout: Duration) -> Option<Instant> {
        match self.phase {
            Phase::Identified => Some(self.run.occupied_since? + LONGEST_BUILD),
            phase if phase.has_deadline() => Some(self.run.waiting_since? + timeout),
            _ => None,
        }
    }

    /// Whether its runtime is likely to be building or starting it just now.
    pub fn is_about_to_change(&self, now: Instant) -> bool {
        matches!(self.phase, Phase::Identified | Phase::Marked(_)) && now < self.active_at + BUSY
    }

    /// Whether the engines are to be asked about it. The hook may have described a container of an
    /// engine that did not know it yet.
    pub fn wants_answer(&self) -> bool {
        self.phase.lacks_owner() || (self.is_known_by_hook_alone() && self.claim.has_id())
    }

    fn is_known_by_hook_alone(&self) -> bool {
        self.run.description.as_ref().is_some_and(|it| it.engine == Description::BY_HOOK)
    }

    /// Whether it has not started, and an engine might claim it if it were asked once more.
    pub fn may_be_claimed_in_time(&self) -> bool {
        self.wants_answer()
            && matches!(
                self.phase,
                Phase::Unclaimed(Start::Pending) | Phase::Marked(Start::Pending)
            )
    }

    pub fn reason(&self, cause: Cause, timeout: Duration) -> String {
        match (cause, &self.run.error) {
            (Cause::NoAnswer, Some(error)) => format!("its engine failed to describe it: {error:#}"),
            (Cause::NoAnswer, None) => format!("its engine did not describe it within {timeout:?}"),
            (Cause::SlowMarking, _) => format!("marking its files took more than {timeout:?}"),
            (Cause::NoMarks, Some(error)) => format!("its files cannot be marked: {error:#}"),
            (Cause::NoMarks, None) => "its files cannot be marked".to_owned(),
            (Cause::NotAttributed, _) => "its first process is not attributed to it, so its opens \
                would pass as another's; it may have joined its cgroup only after its program began"
                .to_owned(),
            (Cause::NoProcess, _) => "its engine says that it runs, but no cgroup of its own has a \
                process that runs its program; it may be in a sandbox or virtual machine such as \
                gVisor or Kata, whose opens the node's kernel never sees, or have no cgroup that is \
                named after it"
                .to_owned(),
            (Cause::NoOwnRoot, _) => "its processes have no root of their own; it may be in a virtual \
                machine such as Kata's, whose opens the node's kernel never sees"
                .to_owned(),
            (Cause::OutOfReach(obstacle), _) => obstacle.reason().to_owned(),
        }
    }

    pub fn why_it_started_unarmed(&self) -> &'static str {
        if self.run.was_unclaimed {
            "it started before its engine would tell of it, and ran unguarded until then"
        } else {
            "it started before it was armed, as its start did not wait for the sensor; name its OCI runtime with \
             --runtime-binary, or install `fanward hook`"
        }
    }
}

/// A runtime that has mounted the container's volumes under its root, and not moved into that yet.
fn before_pivot(Announcement { pid, rootfs, .. }: &Announcement) -> Option<FirstProcess> {
    let process = Proc(*pid);
    let root = Root::new(&process.path("root")).ok()?.resolve(rootfs).ok()?;
    Some(FirstProcess { process, thread: process, stat: process.stat()?, root })
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(5);

    /// Takes each step at its second. Gives the phase, and the second of its deadline.
    fn after(steps: &[(u64, Event)]) -> (Phase, Option<u64>) {
        let start = testbed::some_instant();
        let mut candidate = Candidate::new(Site::Listing, Claim::default(), start);
        for &(second, event) in steps {
            let now = start + Duration::from_secs(second);
            if let Event::Seen(presence) = event {
                candidate.note_presence(presence, now);
            }
            assert!(event != Event::TimedOut || candidate.is_overdue(TIMEOUT, now), "{steps:?}");
            candidate.take(event, now);
        }
        (candidate.phase, candidate.deadline(TIMEOUT).map(|at| (at - start).as_secs()))
    }

    const BUILT: Event = Event::Seen(Presence::Waiting);
    const STARTED: Event = Event::Seen(Presence::Started);

    #[test]
    fn asking_and_marking_share_one_deadline() {
        let steps = [(1, BUILT), (3, Event::Claimed), (4, BUILT), (6, Event::TimedOut)];
        assert_eq!(after(&steps[..1]), (Phase::Asking(Start::Pending), Some(6)));
        assert_eq!(after(&steps[..3]), (Phase::Marking(Start::Pending), Some(6)));
        assert_eq!(after(&steps), (Phase::Unguarded(Cause::SlowMarking), None));
    }

    #[test]
    fn a_marked_container_may_wait_for_ever_and_has_a_new_deadline_once_it_starts() {
        let steps = [
            (0, Event::Claimed),
            (1, BUILT),
            (2, Event::MarksPlaced),
            (900, STARTED),
            (905, Event::TimedOut),
        ];
        assert_eq!(after(&steps[..3]), (Phase::Marked(Start::Pending), None));
        assert_eq!(after(&steps[..4]), (Phase::Marked(Start::Done), Some(905)));
        assert_eq!(after(&steps), (Phase::Unguarded(Cause::NotAttributed), None));
    }

    #[test]
    fn a_runtime_has_thirty_seconds_from_the_first_process_to_build_a_root() {
        let rootless = Event::Seen(Presence::NoOwnRoot);
        let steps = [(0, Event::Claimed), (7, rootless), (20, rootless), (37, Event::TimedOut)];
        assert_eq!(after(&steps[..1]), (Phase::Identified, None));
        assert_eq!(after(&steps[..3]), (Phase::Identified, Some(37)));
        assert_eq!(after(&steps), (Phase::Unguarded(Cause::NoOwnRoot), None));
    }

    #[test]
    fn a_start_waits_for_an_engine_that_is_down_until_the_same_deadline() {
        let steps = [(0, BUILT), (4, Event::EngineDown), (5, Event::TimedOut)];
        assert_eq!(after(&steps[..2]), (Phase::AwaitingEngine, Some(5)));
        assert_eq!(after(&steps), (Phase::Unclaimed(Start::Done), None));
    }

    #[test]
    fn a_new_run_has_a_deadline_of_its_own() {
        let steps = [(0, BUILT), (4, Event::Ended), (60, STARTED)];
        assert_eq!(after(&steps), (Phase::Asking(Start::Done), Some(65)));
    }
}
