//! When an upgraded sensor may take over from the one before it.

#![forbid(clippy::disallowed_methods)]

use std::time::Instant;

use super::shared::Summary;
use crate::workload::TIME_TO_CLAIM;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Wait {
    #[error("an engine that is down")]
    Engine,
    #[error("an engine to describe its containers")]
    Claims,
    #[error("containers to be armed")]
    Arming,
}

#[derive(Default)]
pub struct Takeover {
    engine_was_down: bool,
    /// An engine that has come back answers a ping well before it describes its containers.
    pub claims_due: Option<Instant>,
}

impl Takeover {
    /// `None` once every container is armed, and none may belong to an engine that is down.
    pub fn waits_for(
        &mut self,
        summary: &Summary,
        engine_is_down: bool,
        now: Instant,
    ) -> Option<Wait> {
        if summary.awaits_claims() {
            if engine_is_down {
                self.engine_was_down = true;
                return Some(Wait::Engine);
            }
            if std::mem::take(&mut self.engine_was_down) {
                self.claims_due = Some(now + TIME_TO_CLAIM);
            }
            if self.claims_due.is_some_and(|due| now < due) {
                return Some(Wait::Claims);
            }
        }
        (!summary.ready).then_some(Wait::Arming)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use sensor_engines::Claim;

    use super::*;
    use crate::{discovery::shared::UnclaimedContainer, workload::Doubt};

    #[derive(Clone, Copy, PartialEq)]
    enum Container {
        Unclaimed,
        Arming,
        Armed,
    }
    use Container::{Armed, Arming, Unclaimed};

    const DOWN: bool = true;
    const UP: bool = false;

    /// Each step has its second, the state of one container and of its engine, and what is waited for.
    fn check(steps: &[(u64, Container, bool, Option<Wait>)]) {
        let start = testbed::some_instant();
        let mut takeover = Takeover::default();
        for &(second, container, engine, expected) in steps {
            let unclaimed = (container == Unclaimed).then(|| UnclaimedContainer {
                since: start,
                cgroup: String::new(),
                claim: Claim { id: "a".repeat(64), ..Claim::default() },
                doubt: Doubt::Unclaimed,
            });
            let unclaimed = Vec::from_iter(unclaimed);
            let summary = Summary { ready: container != Arming, unclaimed, ..Summary::default() };
            let now = start + Duration::from_secs(second);
            assert_eq!(takeover.waits_for(&summary, engine, now), expected, "at {second} s");
        }
    }

    #[test]
    fn it_waits_for_a_restarting_engine_then_for_its_claims_then_for_the_marks() {
        check(&[
            (0, Unclaimed, DOWN, Some(Wait::Engine)),
            (45, Unclaimed, DOWN, Some(Wait::Engine)),
            (46, Unclaimed, UP, Some(Wait::Claims)),
            (47, Arming, UP, Some(Wait::Arming)),
            (48, Armed, UP, None),
        ]);
    }

    #[test]
    fn an_engine_that_is_back_has_ten_seconds_to_claim_a_container() {
        check(&[
            (0, Unclaimed, DOWN, Some(Wait::Engine)),
            (3, Unclaimed, UP, Some(Wait::Claims)),
            (12, Unclaimed, UP, Some(Wait::Claims)),
            (13, Unclaimed, UP, None),
        ]);
    }

    #[test]
    fn neither_a_stranger_nor_an_engine_without_containers_delays_it() {
        check(&[(0, Unclaimed, UP, None)]);
        check(&[(0, Armed, DOWN, None)]);
    }
}
