//! The life cycle of a cgroup that may be a container's. Nothing here does I/O or reads a clock.
//!
//! A cgroup with a process in it comes to rest in one of three ways. It is guarded (`Armed`), it is
//! passed over on purpose (`PassedOver`), or it is reported (`Unclaimed`, `Enclosed`, `Unguarded`).

#![forbid(clippy::disallowed_methods)]

use crate::workload::{Obstacle, Presence};

/// Whether a container's own program has begun.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    Pending,
    Done,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// No engine has claimed it, and nothing in it is ready to run.
    Noticed,
    /// It is ready to run, and the engines are being asked whose it is.
    Asking(Start),
    /// It waits to be started, and its engine's API is not up yet.
    AwaitingEngine,
    /// No engine knew it when they were last asked. They are asked again for as long as it runs.
    Unclaimed(Start),
    /// It lies inside another container, or bears the id of one.
    Enclosed,
    /// A pod's sandbox.
    PassedOver,
    /// An engine has claimed it, and there is nothing to mark yet.
    Identified,
    /// Its files are being marked.
    Marking(Start),
    /// Its marks are in place, and its first process is yet to be attributed to it.
    Marked(Start),
    Armed,
    Unguarded(Cause),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// An engine that might know it has not answered in time.
    NoAnswer,
    /// Marking has taken too long. It goes on.
    SlowMarking,
    /// Marking could not begin. It is tried again.
    NoMarks,
    /// Its marks are in place, and the gate would not know its first process for its own.
    NotAttributed,
    /// Its engine says that it runs, and no process on this node runs its program.
    NoProcess,
    /// Its processes have had no root of their own for far longer than building it takes.
    NoOwnRoot,
    OutOfReach(Obstacle),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A look at its cgroup has found this.
    Seen(Presence),
    /// An engine, or the hook, has described it as a workload.
    Claimed,
    /// An engine has called it a sandbox.
    Sandbox,
    /// Every engine has answered, and none knows it.
    Unknown,
    EngineDown,
    EngineFailed,
    /// Its engine has listed it as running, twice in a row.
    ListedAsRunning,
    /// It turns out to lie inside another container, or to bear the id of one.
    Enclosed,
    /// That other container has gone.
    Freed,
    MarksPlaced,
    MarkingFailed,
    /// The gate's own look-up has put its first process in this container.
    Attributed,
    /// It has been in phases with a deadline for too long.
    TimedOut,
    /// Its run is over. Its cgroup may stay, and contain another.
    Ended,
}

impl Phase {
    pub fn after(self, event: Event) -> Self {
        use Start::{Done, Pending};
        match (self, event) {
            (_, Event::Ended) => Self::Noticed,
            (_, Event::Enclosed) => Self::Enclosed,
            (Self::Enclosed, Event::Freed) => Self::Noticed,
            (Self::Enclosed | Self::PassedOver, _) => self,
            (_, Event::Seen(presence)) => self.after_seeing(presence),
            (_, Event::Claimed) => Self::Identified,
            (_, Event::Sandbox) => Self::PassedOver,

            (Self::Asking(Pending), Event::EngineDown) => Self::AwaitingEngine,
            (Self::Asking(start), Event::Unknown | Event::EngineDown) => Self::Unclaimed(start),
            (Self::Asking(_), Event::TimedOut) => Self::Unguarded(Cause::NoAnswer),
            (Self::AwaitingEngine, Event::Unknown) => Self::Unclaimed(Pending),
            (Self::AwaitingEngine, Event::TimedOut) => Self::Unclaimed(Done),
            (Self::Unclaimed(Pending), Event::EngineFailed) => Self::Asking(Pending),
            (Self::Unguarded(Cause::NoAnswer), Event::Unknown | Event::EngineDown) => {
                Self::Unclaimed(Done)
            }

            (Self::Identified | Self::Marked(Pending), Event::ListedAsRunning) => {
                Self::Unguarded(Cause::NoProcess)
            }
            (Self::Identified, Event::TimedOut) => Self::Unguarded(Cause::NoOwnRoot),
            (Self::Marking(start), Event::MarksPlaced) => Self::Marked(start),
            (Self::Marking(_), Event::TimedOut) => Self::Unguarded(Cause::SlowMarking),
            (Self::Unguarded(Cause::SlowMarking), Event::MarksPlaced) => Self::Marked(Pending),
            (Self::Marking(_) | Self::Unguarded(Cause::SlowMarking), Event::MarkingFailed) => {
                Self::Unguarded(Cause::NoMarks)
            }
            (Self::Marked(Done), Event::TimedOut) => Self::Unguarded(Cause::NotAttributed),
            (Self::Marked(_) | Self::Unguarded(Cause::NotAttributed), Event::Attributed) => {
                Self::Armed
            }
            _ => self,
        }
    }

    fn after_seeing(self, presence: Presence) -> Self {
        use Presence::{Empty, OutOfReach, Started, Waiting};
        use Start::{Done, Pending};
        match (self, presence) {
            (Self::Noticed, Waiting) => Self::Asking(Pending),
            (Self::Noticed | Self::Asking(_), Started | OutOfReach(_)) => Self::Asking(Done),
            (Self::AwaitingEngine | Self::Unclaimed(_), Started | OutOfReach(_)) => {
                Self::Unclaimed(Done)
            }
            (Self::Identified | Self::Unguarded(Cause::NoMarks | Cause::NoOwnRoot), Waiting) => {
                Self::Marking(Pending)
            }
            (
                Self::Identified
                | Self::Unguarded(Cause::NoMarks | Cause::NoProcess | Cause::NoOwnRoot),
                Started,
            ) => Self::Marking(Done),
            (Self::Marking(_), Started) => Self::Marking(Done),
            (Self::Marked(_), Started) => Self::Marked(Done),
            (Self::Identified | Self::Marking(_) | Self::Marked(_), OutOfReach(obstacle)) => {
                Self::Unguarded(Cause::OutOfReach(obstacle))
            }
            // The cgroup of a container in gVisor's or Kata's sandbox is empty while that runs.
            (Self::Identified | Self::Unguarded(Cause::NoProcess), Empty) => self,
            // With marks, it ends only once its last notifications have been read.
            (_, Empty) if !self.has_marks() => Self::Noticed,
            _ => self,
        }
    }

    /// Whether a watcher works on its files.
    pub fn has_marks(self) -> bool {
        matches!(
            self,
            Self::Marking(_)
                | Self::Marked(_)
                | Self::Armed
                | Self::Unguarded(Cause::SlowMarking | Cause::NotAttributed)
        )
    }

    /// Whether the engines have yet to say whose it is.
    pub fn lacks_owner(self) -> bool {
        matches!(
            self,
            Self::Noticed
                | Self::Asking(_)
                | Self::AwaitingEngine
                | Self::Unclaimed(_)
                | Self::Unguarded(Cause::NoAnswer)
        )
    }

    /// Whether the kernel has not shown it running, so that its engine's word on that matters.
    pub fn doubts_that_it_runs(self) -> bool {
        matches!(
            self,
            Self::Noticed
                | Self::Identified
                | Self::Marked(Start::Pending)
                | Self::Enclosed
                | Self::Unguarded(Cause::NoOwnRoot)
        )
    }

    /// Whether the runtime's next exec waits for it.
    pub fn delays_starts(self) -> bool {
        matches!(self, Self::Asking(_) | Self::AwaitingEngine | Self::Marking(_))
    }

    pub fn has_deadline(self) -> bool {
        self.delays_starts() || self == Self::Marked(Start::Done)
    }

    /// Whether it runs, and the sensor has yet to arm it. What cannot be armed at all does not count.
    pub fn delays_readiness(self) -> bool {
        match self {
            Self::Asking(start) | Self::Marking(start) | Self::Marked(start) => {
                start == Start::Done
            }
            Self::Unguarded(cause) => {
                !matches!(cause, Cause::NoProcess | Cause::NoOwnRoot | Cause::OutOfReach(_))
            }
            _ => false,
        }
    }

    /// Whether `/v1/status` lists it as unidentified, once it has had a process for a while.
    pub fn is_unidentified(self) -> bool {
        matches!(self, Self::Enclosed)
            || (self.lacks_owner() && self != Self::Unguarded(Cause::NoAnswer))
    }
}

#[cfg(test)]
mod tests {
    use super::{
        Cause::{NoAnswer, NoMarks, NoProcess, NotAttributed, OutOfReach, SlowMarking},
        Event::{self, *},
        Obstacle::OwnKernel,
        Phase::{self, *},
        Presence::{Empty, NoOwnRoot, Started, Waiting},
        Start::*,
        *,
    };

    const GVISOR: Event = Seen(Presence::OutOfReach(OwnKernel));
    const EVENTS: [Event; 18] = [
        Seen(Empty),
        Seen(NoOwnRoot),
        Seen(Waiting),
        Seen(Started),
        GVISOR,
        Claimed,
        Sandbox,
        Unknown,
        EngineDown,
        EngineFailed,
        ListedAsRunning,
        Event::Enclosed,
        Freed,
        MarksPlaced,
        MarkingFailed,
        Attributed,
        TimedOut,
        Ended,
    ];

    /// Each event with the phase that it leads to, beginning at `Noticed`.
    type Story = &'static [(Event, Phase)];

    const STORIES: &[(&str, Story)] = &[
        (
            "an ordinary start",
            &[
                (Seen(NoOwnRoot), Noticed),
                (Claimed, Identified),
                (Seen(Waiting), Marking(Pending)),
                (Attributed, Marking(Pending)),
                (MarksPlaced, Marked(Pending)),
                (Seen(Started), Marked(Done)),
                (Attributed, Armed),
                (Seen(Empty), Armed),
                (Ended, Noticed),
            ],
        ),
        (
            "CRI-O, which lists a container only after it has been built",
            &[
                (Unknown, Noticed),
                (Seen(Waiting), Asking(Pending)),
                (Unknown, Unclaimed(Pending)),
                (EngineFailed, Asking(Pending)),
                (Claimed, Identified),
                (Seen(Waiting), Marking(Pending)),
            ],
        ),
        (
            "a sandbox, which is listed only after it has started",
            &[
                (Seen(Started), Asking(Done)),
                (Unknown, Unclaimed(Done)),
                (EngineFailed, Unclaimed(Done)),
                (Sandbox, PassedOver),
                (Seen(Started), PassedOver),
            ],
        ),
        (
            "Podman at boot",
            &[
                (Seen(Waiting), Asking(Pending)),
                (EngineDown, AwaitingEngine),
                (EngineDown, AwaitingEngine),
                (TimedOut, Unclaimed(Done)),
                (Claimed, Identified),
                (Seen(Started), Marking(Done)),
            ],
        ),
        (
            "another engine's container, while ours hangs",
            &[
                (Seen(Waiting), Asking(Pending)),
                (EngineFailed, Asking(Pending)),
                (TimedOut, Unguarded(NoAnswer)),
                (Unknown, Unclaimed(Done)),
                (Seen(Empty), Noticed),
            ],
        ),
        (
            "gVisor",
            &[
                (GVISOR, Asking(Done)),
                (Claimed, Identified),
                (GVISOR, Unguarded(OutOfReach(OwnKernel))),
                (ListedAsRunning, Unguarded(OutOfReach(OwnKernel))),
                (Seen(Empty), Noticed),
            ],
        ),
        (
            "a container in a virtual machine",
            &[
                (Claimed, Identified),
                (Seen(Empty), Identified),
                (ListedAsRunning, Unguarded(NoProcess)),
                (Seen(Empty), Unguarded(NoProcess)),
                (Ended, Noticed),
            ],
        ),
        (
            "a virtual machine that no engine lists, or a very slow build",
            &[
                (Claimed, Identified),
                (Seen(NoOwnRoot), Identified),
                (TimedOut, Unguarded(Cause::NoOwnRoot)),
                (Seen(Waiting), Marking(Pending)),
            ],
        ),
        (
            "a runtime that never executes the container's program",
            &[
                (Claimed, Identified),
                (Seen(Waiting), Marking(Pending)),
                (MarksPlaced, Marked(Pending)),
                (ListedAsRunning, Unguarded(NoProcess)),
                (Seen(Waiting), Unguarded(NoProcess)),
            ],
        ),
        (
            "cgroup ids that disagree",
            &[
                (Claimed, Identified),
                (Seen(Started), Marking(Done)),
                (MarksPlaced, Marked(Done)),
                (TimedOut, Unguarded(NotAttributed)),
                (Attributed, Armed),
            ],
        ),
        (
            "marking that fails, and is then slow",
            &[
                (Claimed, Identified),
                (Seen(Started), Marking(Done)),
                (MarkingFailed, Unguarded(NoMarks)),
                (Seen(Started), Marking(Done)),
                (TimedOut, Unguarded(SlowMarking)),
                (MarksPlaced, Marked(Pending)),
                (Seen(Started), Marked(Done)),
            ],
        ),
        (
            "a container inside another",
            &[
                (Event::Enclosed, Phase::Enclosed),
                (Claimed, Phase::Enclosed),
                (Seen(Started), Phase::Enclosed),
                (Freed, Noticed),
            ],
        ),
    ];

    #[test]
    fn each_story_goes_through_its_phases() {
        for (name, steps) in STORIES {
            let mut phase = Noticed;
            for (event, expected) in *steps {
                assert_eq!(phase.after(*event), *expected, "{name}: {event:?} in {phase:?}");
                phase = *expected;
            }
        }
    }

    fn every_phase() -> Vec<Phase> {
        let mut found = vec![Noticed];
        let mut visited = 0;
        while let Some(phase) = found.get(visited).copied() {
            visited += 1;
            for next in EVENTS.map(|event| phase.after(event)) {
                if !found.contains(&next) {
                    found.push(next);
                }
            }
        }
        found
    }

    #[test]
    fn only_attribution_after_marking_arms() {
        for phase in every_phase().into_iter().filter(|phase| *phase != Armed) {
            for event in EVENTS.into_iter().filter(|event| phase.after(*event) == Armed) {
                assert_eq!(event, Attributed);
                assert!(matches!(phase, Marked(_) | Unguarded(NotAttributed)), "{phase:?}");
            }
        }
    }

    /// Nothing helps: only looks and the clock. A container that waits to be started runs nothing.
    #[test]
    fn whatever_runs_is_guarded_passed_over_or_reported() {
        for phase in every_phase() {
            for seen in [Seen(NoOwnRoot), Seen(Started), GVISOR] {
                let has_root = matches!(phase, Marked(Pending));
                let round = [if has_root { Seen(Started) } else { seen }, TimedOut];
                let end = round.repeat(2).into_iter().fold(phase, Phase::after);
                assert!(
                    matches!(end, Armed | PassedOver | Unguarded(_)) || end.is_unidentified(),
                    "{phase:?} with {seen:?} rests in {end:?}"
                );
            }
        }
    }

    #[test]
    fn no_start_waits_past_the_deadline() {
        for phase in every_phase().into_iter().filter(|phase| phase.delays_starts()) {
            assert!(phase.has_deadline() && !phase.after(TimedOut).delays_starts(), "{phase:?}");
        }
    }
}
