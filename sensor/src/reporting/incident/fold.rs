//! Folds repeats, so that a storm gives few incidents whose counts add up to all of it.

#![forbid(clippy::disallowed_methods)]

use std::{
    collections::HashMap,
    path::PathBuf,
    time::{Duration, Instant, SystemTime},
};

use sensor_kernel::cgroupfs::CgroupId;
use sensor_policy::{ProcessOrigin, RuleNumber};

use super::{Actor, Detected, Finding, Kind, MAX_DIFF};
use crate::workload::{ExecutableId, ProgramExt as _};

/// Repeats are gathered for this long.
const WINDOW: Duration = Duration::from_secs(2);
/// A package install is over when it has been quiet for this long…
const PACKAGE_QUIET: Duration = Duration::from_secs(5);
/// …and is reported after this long in any case.
const PACKAGE_LONGEST: Duration = Duration::from_secs(60);
/// With this many kinds open in one workload, further paths are folded together…
const KINDS_WITH_PATH: usize = 128;
/// …and with this many, further programs too.
const KINDS_WITH_PROGRAM: usize = 256;
/// How many paths an incident of several files lists.
const SAMPLES: usize = 16;

/// The findings of one workload that count as repeats of each other.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    kind: Kind,
    rule: Option<RuleNumber>,
    program: Option<(Option<CgroupId>, ExecutableId, Vec<u8>)>,
    origin: Option<ProcessOrigin>,
    path: Option<PathBuf>,
    detected: Option<Detected>,
}

/// What becomes one incident.
#[derive(Debug)]
pub struct Folded {
    /// The last finding; for a package install, the first.
    pub finding: Finding,
    pub count: u64,
    pub since: SystemTime,
    /// The first few different paths.
    pub paths: Vec<PathBuf>,
}

impl Folded {
    fn of(finding: Finding) -> Self {
        Self { count: 1, since: finding.at, paths: vec![finding.path.clone()], finding }
    }

    fn add(&mut self, mut finding: Finding) {
        self.count += 1;
        if self.paths.len() < SAMPLES && !self.paths.contains(&finding.path) {
            self.paths.push(finding.path.clone());
        }
        if finding.kind == Kind::Package {
            self.finding.at = finding.at;
            self.finding.actor = self.finding.actor.take().or(finding.actor);
            return;
        }
        if self.paths.len() > 1 {
            finding.before = None;
        } else {
            finding.before = self.finding.before.take();
            finding.diff = match (self.finding.diff.take(), finding.diff) {
                (Some(earlier), Some(last)) if earlier.len() + last.len() <= MAX_DIFF => {
                    Some(earlier + &last)
                }
                (_, last) => last,
            };
        }
        self.finding = finding;
    }
}

struct Open {
    opened: Instant,
    due: Instant,
    waiting: Option<Folded>,
}

#[derive(Default)]
pub struct Folder(HashMap<CgroupId, HashMap<Key, Open>>);

impl Folder {
    /// Gives the finding back if it is the first of its kind.
    pub fn add(&mut self, mut finding: Finding, now: Instant) -> Option<Folded> {
        let kinds = self.0.entry(finding.workload.cgroup).or_default();
        let package = Key {
            kind: Kind::Package,
            rule: None,
            program: None,
            origin: None,
            path: None,
            detected: finding.detected,
        };
        // Where changes come with no process, those during an install are taken to be its own.
        let predefined = finding.rule.as_ref().is_some_and(|rule| rule.is_predefined());
        if finding.actor.is_none()
            && finding.detected.is_none()
            && predefined
            && kinds.contains_key(&package)
        {
            finding.kind = Kind::Package;
        }
        let key = if finding.kind == Kind::Package { package } else { key_of(&finding, kinds) };
        let first = !kinds.contains_key(&key);
        let install = key.kind == Kind::Package;
        let open =
            kinds.entry(key).or_insert(Open { opened: now, due: now + WINDOW, waiting: None });
        if install {
            open.due = (now + PACKAGE_QUIET).min(open.opened + PACKAGE_LONGEST);
        } else if first {
            return Some(Folded::of(finding));
        }
        match &mut open.waiting {
            Some(folded) => folded.add(finding),
            None => open.waiting = Some(Folded::of(finding)),
        }
        None
    }

    /// The repeats whose time has come, oldest first.
    pub fn due(&mut self, now: Instant) -> Vec<Folded> {
        let mut due = Vec::new();
        self.0.retain(|_, kinds| {
            kinds.retain(|key, open| {
                if now < open.due {
                    return true;
                }
                open.due = now + WINDOW;
                let repeated = open.waiting.take().map(|folded| due.push(folded)).is_some();
                repeated && key.kind != Kind::Package
            });
            !kinds.is_empty()
        });
        due.sort_by_key(|folded| folded.finding.at);
        due
    }

    /// Everything that waits, due or not, oldest first. What comes next is folded as it would have been.
    pub fn drain(&mut self) -> Vec<Folded> {
        let open = self.0.values_mut().flat_map(HashMap::values_mut);
        let mut all = Vec::from_iter(open.filter_map(|open| open.waiting.take()));
        all.sort_by_key(|folded| folded.finding.at);
        all
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

fn key_of(finding: &Finding, kinds: &HashMap<Key, Open>) -> Key {
    let program = finding.actor.as_ref().map(|actor| {
        let program = &actor.process.program;
        let name = program.applet().unwrap_or(program.name()).to_vec();
        (actor.workload.as_ref().map(|workload| workload.cgroup), program.executable_id(), name)
    });
    let rule = finding.rule.as_ref().map(|rule| rule.number);
    let origin = finding.actor.as_ref().and_then(Actor::origin);
    let mut key = Key {
        kind: finding.kind,
        rule,
        program,
        origin,
        path: Some(finding.path.clone()),
        detected: finding.detected,
    };
    if kinds.len() >= KINDS_WITH_PATH && !kinds.contains_key(&key) {
        key.path = None;
    }
    if kinds.len() >= KINDS_WITH_PROGRAM && !kinds.contains_key(&key) {
        key.program = None;
        key.origin = None;
    }
    key
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use proptest::prelude::*;
    use sensor_engines::Description;
    use sensor_policy::Policy;

    use super::*;
    use crate::workload::Workload;

    fn finder() -> impl Fn(u64, Kind, u32) -> Finding {
        let plan = Policy::default().host_plan();
        move |cgroup, kind, file| {
            let workload = Workload::container(CgroupId(cgroup), Description::default(), "node", 0);
            Finding {
                path: format!("/{file}").into(),
                ..Finding::new(&Arc::new(workload), plan.mode, kind, SystemTime::UNIX_EPOCH)
            }
        }
    }

    #[test]
    fn the_first_leaves_at_once_and_repeats_follow_with_their_count() {
        let mut folder = Folder::default();
        let start = testbed::some_instant();
        let found = finder();
        let counts =
            [0; 4].map(|_| folder.add(found(1, Kind::Denied, 0), start).map(|first| first.count));
        assert_eq!(counts, [Some(1), None, None, None]);
        assert!(folder.due(start + WINDOW / 2).is_empty());
        assert_eq!(folder.due(start + WINDOW)[0].count, 3);
        assert!(folder.due(start + 2 * WINDOW).is_empty() && folder.is_empty());
    }

    #[test]
    fn a_storm_is_bounded_and_delays_no_other_workload() {
        let mut folder = Folder::default();
        let start = testbed::some_instant();
        let found = finder();
        let at_once =
            (0..5000).filter_map(|file| folder.add(found(1, Kind::Created, file), start)).count();
        assert_eq!(at_once, KINDS_WITH_PATH + 1);
        assert!(folder.add(found(2, Kind::Created, 7), start).is_some());
    }

    #[test]
    fn a_package_install_is_one_incident() {
        let mut folder = Folder::default();
        let start = testbed::some_instant();
        let found = finder();
        for step in 0..10 {
            let now = start + Duration::from_secs(step.into());
            assert!(
                folder.add(found(1, Kind::Package, step), now).is_none()
                    && folder.due(now).is_empty()
            );
        }
        let due = folder.due(start + Duration::from_secs(9) + PACKAGE_QUIET);
        assert_eq!(
            due.iter().map(|folded| (folded.count, folded.paths.len())).collect::<Vec<_>>(),
            [(10, 10)]
        );
    }

    fn counts(folded: &[Folded]) -> Vec<u64> {
        folded.iter().map(|it| it.count).collect()
    }

    #[test]
    fn an_install_that_never_pauses_is_reported_every_minute() {
        let mut folder = Folder::default();
        let start = testbed::some_instant();
        let found = finder();
        let reported = (0..=121).filter_map(|second| {
            let now = start + Duration::from_secs(second);
            folder.add(found(1, Kind::Package, 0), now);
            Some((second, folder.due(now).pop()?.count))
        });
        assert_eq!(Vec::from_iter(reported), [(60, 61), (121, 61)]);
    }

    #[test]
    fn a_repeat_after_a_quiet_window_leaves_at_once_again() {
        let mut folder = Folder::default();
        let start = testbed::some_instant();
        let found = finder();
        assert!(folder.add(found(1, Kind::Denied, 0), start).is_some());
        assert!(folder.due(start + WINDOW).is_empty());
        assert!(folder.add(found(1, Kind::Denied, 0), start + WINDOW).is_some());
    }

    #[test]
    fn a_flush_sends_the_repeats_early_and_the_next_ones_are_still_folded() {
        let mut folder = Folder::default();
        let start = testbed::some_instant();
        let found = finder();
        for kind in [Kind::Denied, Kind::Package] {
            (0..3).for_each(|_| drop(folder.add(found(1, kind, 0), start)));
        }
        let mut early = counts(&folder.drain());
        early.sort();
        assert_eq!(early, [2, 3]);
        assert!(folder.add(found(1, Kind::Denied, 0), start).is_none());
        assert_eq!(counts(&folder.due(start + WINDOW)), [1]);
        assert!(folder.due(start + PACKAGE_QUIET).is_empty() && folder.is_empty());
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 32, ..testbed::seeded() })]

        #[test]
        fn counts_add_up_to_what_happened(events in prop::collection::vec((0..3u64, 0..3usize, 0..400u32, 0..9u64), 0..900)) {
            let mut folder = Folder::default();
            let mut now = testbed::some_instant();
            let found = finder();
            let mut total = 0;
            for (cgroup, kind, file, pause) in &events {
                now += Duration::from_millis(*pause);
                let first = folder.add(found(*cgroup, [Kind::Denied, Kind::Created, Kind::Package][*kind], *file), now);
                total += first.into_iter().chain(folder.due(now)).map(|folded| folded.count).sum::<u64>();
            }
            total += folder.due(now + PACKAGE_LONGEST).iter().map(|folded| folded.count).sum::<u64>();
            prop_assert_eq!(total, events.len() as u64);
        }
    }
}
