//! Since when each service has had a container in Protect on this node. What is learned after that time opens
//! none of its containers in Protect, until a person approves it or promotes the container that taught it.

#![forbid(clippy::disallowed_methods)]

use std::{
    collections::{BTreeMap, HashSet},
    path::Path,
};

use jiff::Timestamp;
use parking_lot::Mutex;
use sensor_policy::{Approval, LearnedEntry, Mode, Plan, Policy, Rulebook, Subject};
use serde::{Deserialize, Serialize};

const MAX_SERVICES: usize = 4096;

/// This is part of the stored format.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Protection {
    since: Timestamp,
    /// When one of its containers was last known to run.
    seen: Timestamp,
    /// The groups and the namespace of its latest container in Protect. They tell whether the policy still
    /// protects the service while none of its containers runs.
    groups: Vec<String>,
    namespace: String,
}

impl Protection {
    fn is_in(&self, policy: &Policy) -> bool {
        policy.mode_of_member(&self.groups, &self.namespace) == Mode::Protect
    }
}

/// By service group.
#[derive(Default)]
pub struct Protected(Mutex<BTreeMap<String, Protection>>);

/// One change of the rules.
pub struct Change<'a> {
    pub before: &'a Rulebook,
    pub after: &'a Rulebook,
    /// The running containers.
    pub running: &'a [&'a Subject],
    /// The node had the latest policy before. Otherwise it may only be catching up with an old promotion,
    /// which no person meant for what the node has learned since.
    pub was_current: bool,
}

/// What one change of the rules has led to.
pub struct Review {
    /// The entries whose state has to move on, so that other nodes know it too.
    pub moved_on: Vec<LearnedEntry>,
    /// The services of the containers that have gone to Protect.
    pub entered: HashSet<String>,
}

impl Protected {
    /// A file that is missing or damaged has none. The policy may have changed while no sensor ran.
    pub fn read(path: &Path, policy: &Policy) -> Self {
        let stored = serde_json::from_slice(&std::fs::read(path).unwrap_or_default());
        let mut services: BTreeMap<String, Protection> = stored.unwrap_or_default();
        services.retain(|_, protection| protection.is_in(policy));
        Self(services.into())
    }

    pub fn all(&self) -> BTreeMap<String, Protection> {
        self.0.lock().clone()
    }

    pub fn since(&self, service_group: &str) -> Option<Timestamp> {
        self.0.lock().get(service_group).map(|protection| protection.since)
    }

    /// The plan of a container. If that is in Protect, its service counts as protected from `now` on.
    pub fn plan(&self, rulebook: &Rulebook, subject: &Subject, now: Timestamp) -> Plan {
        let since = self.since(&subject.service_group());
        let plan = rulebook.plan(subject, since);
        if plan.mode == Mode::Protect {
            let protection = Protection {
                since: since.unwrap_or(now),
                seen: now,
                groups: plan.groups.clone(),
                namespace: subject.namespace.clone(),
            };
            self.0.lock().insert(plan.own_group.clone(), protection);
        }
        plan
    }

    /// Past the limit, forgets the services that have not run for longest. Those that run are dated, because
    /// the next sensor finds its containers one by one.
    pub fn keep_to_limit(&self, running: impl Iterator<Item = String>, now: Timestamp) {
        let mut services = self.0.lock();
        if services.len() < MAX_SERVICES {
            return;
        }
        let running = HashSet::<_>::from_iter(running);
        let mut idle = Vec::new();
        for (service, protection) in services.iter_mut() {
            if running.contains(service) {
                protection.seen = now;
            } else {
                idle.push((protection.seen, service.clone()));
            }
        }
        idle.sort();
        idle.truncate(services.len() - MAX_SERVICES);
        idle.iter().for_each(|(_, service)| drop(services.remove(service)));
    }

    /// Forgets the services that have left Protect.
    pub fn review(&self, change: &Change<'_>) -> Review {
        let Change { before, after, running, was_current } = change;
        let mut in_protect = HashSet::new();
        let mut entered = HashSet::new();
        let mut demoted = HashSet::new();
        let mut promoted = HashSet::new();
        for subject in *running {
            let was_in_protect = before.mode(subject) == Mode::Protect;
            if after.mode(subject) == Mode::Protect {
                in_protect.insert(subject.service_group());
                entered.extend((!was_in_protect).then(|| subject.service_group()));
            } else if was_in_protect {
                demoted.insert(subject.service_group());
            }
            // A tenant chooses its pods' labels, so only the policy counts here.
            if !was_in_protect
                && after.policy.mode(&before.labels.complete(subject)) == Mode::Protect
            {
                promoted.insert(subject.id.as_str());
            }
        }
        let mut services = self.0.lock();
        services.retain(|service, protection| {
            in_protect.contains(service)
                || (!demoted.contains(service) && protection.is_in(&after.policy))
        });

        let sets_protect = |rulebook: &Rulebook, service: &str| {
            rulebook.policy.group(service).is_some_and(|it| it.mode == Some(Mode::Protect))
        };
        let waiting = after.learned.entries_where(|topic, teaching| {
            let since = services.get(&topic.service_group).map(|it| it.since);
            teaching.is_some_and(|teaching| teaching.waits(since))
        });
        let moved_on = |entry: LearnedEntry| {
            let teaching = entry.teaching.as_ref()?;
            let service = &entry.topic.service_group;
            let is_promoted = promoted.contains(teaching.workload_id.as_str())
                || (sets_protect(after, service) && !sets_protect(before, service));
            if is_promoted && *was_current && before.learned.lists(&entry) {
                Some(entry.in_state(Approval::Approved))
            } else {
                (teaching.state == Approval::Learned).then(|| entry.in_state(Approval::Waiting))
            }
        };
        Review { moved_on: waiting.filter_map(moved_on).collect(), entered }
    }
}

#[cfg(test)]
mod tests {
    use sensor_policy::{Application, Origin, Source, Teaching, Topic, parse};

    use super::{Approval::*, *};

    const PROD: &str =
        "{name: prod, criteria: [{key: container, op: prefix, value: prod}], mode: protect}";
    const DEV: &str =
        "{name: dev, criteria: [{key: container, op: prefix, value: dev}], mode: protect}";
    const SERVICE: &str = "{name: nv.app, mode: protect}";

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    fn container(name: &str) -> Subject {
        Subject { id: name.into(), name: name.into(), service: "app".into(), ..Subject::default() }
    }

    /// The container `dev` has taught `head` in the tenth second, if it has a state.
    fn rulebook(groups: &[&str], state: Option<Approval>) -> Rulebook {
        let rule = "{name: containers, rules: [{filter: /key, behavior: block_access, learn: applications}]}";
        let text = format!("{{version: 1, groups: [{}]}}", [&[rule], groups].concat().join(","));
        let policy = parse(&[Source { name: String::new(), bytes: text.into() }], Origin::File);
        let mut rulebook = Rulebook { policy: policy.unwrap().policy, ..Rulebook::default() };
        if let Some(state) = state {
            let dev = || "dev".to_owned();
            rulebook.learned.add(LearnedEntry {
                topic: Topic::new("nv.app", &rulebook.policy.group("containers").unwrap().rules[0]),
                caller: Application::parse("/bin/head").unwrap().into(),
                teaching: Some(Teaching {
                    state,
                    at: at(10),
                    node: dev(),
                    workload: dev(),
                    workload_id: dev(),
                }),
            });
        }
        rulebook
    }

    fn lets_head_in(node: &Protected, rulebook: &Rulebook, name: &str, second: i64) -> bool {
        node.plan(rulebook, &container(name), at(second)).rulings()[0].callers().len() == 1
    }

    fn review(
        node: &Protected,
        before: &Rulebook,
        after: &Rulebook,
        running: &[&str],
        was_current: bool,
    ) -> Vec<Approval> {
        let running = Vec::from_iter(running.iter().map(|name| container(name)));
        let running = &Vec::from_iter(&running);
        let entries = node.review(&Change { before, after, running, was_current }).moved_on;
        entries.into_iter().map(|entry| entry.teaching.unwrap().state).collect()
    }

    /// A node on which `prod` has been in Protect since before `head` was learned.
    fn protected_node() -> Protected {
        let node = Protected::default();
        node.plan(&rulebook(&[PROD], None), &container("prod"), at(5));
        node
    }

    #[test]
    fn the_first_container_in_protect_gets_what_was_learned_before_it() {
        let node = Protected::default();
        let learned = rulebook(&[PROD], Some(Learned));
        assert!(
            lets_head_in(&node, &learned, "prod", 20) && lets_head_in(&node, &learned, "prod2", 30)
        );
        assert_eq!(review(&node, &learned, &learned, &["prod", "dev"], true), []);
    }

    #[test]
    fn a_later_entry_opens_no_container_in_protect_after_any_restart_or_on_any_node() {
        let node = protected_node();
        let learned = rulebook(&[PROD], Some(Learned));
        assert!(
            !lets_head_in(&node, &learned, "prod", 20)
                && !lets_head_in(&node, &learned, "prod2", 30)
        );
        assert!(lets_head_in(&node, &learned, "dev2", 30));

        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, serde_json::to_vec(&node.all()).unwrap()).unwrap();
        assert!(!lets_head_in(
            &Protected::read(file.path(), &learned.policy),
            &learned,
            "prod",
            40
        ));
        assert_eq!(Protected::read(file.path(), &rulebook(&[], None).policy).since("nv.app"), None);

        for running in [&["prod"][..], &[]] {
            assert_eq!(review(&node, &rulebook(&[PROD], None), &learned, running, true), [Waiting]);
        }
        let new_node = Protected::default();
        assert!(!lets_head_in(&new_node, &rulebook(&[PROD], Some(Waiting)), "prod", 50));
        assert!(lets_head_in(&node, &rulebook(&[PROD], Some(Approved)), "prod", 50));
    }

    #[test]
    fn only_a_fresh_promotion_of_its_teacher_or_its_service_approves_an_entry() {
        let before = rulebook(&[PROD], Some(Waiting));
        for (group, running, was_current, expected) in [
            (DEV, &["prod", "dev"][..], true, &[Approved][..]),
            (SERVICE, &["prod"], true, &[Approved]),
            (DEV, &["prod", "dev2"], true, &[]),
            (DEV, &["prod", "dev"], false, &[]),
        ] {
            let after = rulebook(&[PROD, group], Some(Waiting));
            assert_eq!(review(&protected_node(), &before, &after, running, was_current), expected);
        }
        assert!(lets_head_in(&protected_node(), &rulebook(&[PROD, DEV], Some(Waiting)), "dev", 20));
    }

    #[test]
    fn no_number_of_passing_services_opens_one_that_runs_not_even_during_a_restart() {
        let node = protected_node();
        let learned = rulebook(&[PROD], Some(Learned));
        let pass = |number: i64, running: &[&str]| {
            let job = Subject { service: format!("job-{number}"), ..container("prod") };
            node.plan(&learned, &job, at(20 + number));
            node.keep_to_limit(running.iter().map(|it| it.to_string()), at(20 + number));
        };
        (0..4100).for_each(|number| pass(number, &["nv.app"]));
        // The next sensor has yet to find the container.
        pass(4100, &[]);
        assert!(!lets_head_in(&node, &learned, "prod", 5000));
        assert_eq!((node.all().len(), node.since("nv.job-0")), (4096, None));
    }

    #[test]
    fn a_service_that_has_gone_back_to_discover_learns_for_its_next_promotion() {
        for running in [&["prod"][..], &[]] {
            let node = protected_node();
            review(&node, &rulebook(&[PROD], None), &rulebook(&[], None), running, true);
            assert!(lets_head_in(&node, &rulebook(&[PROD], Some(Learned)), "prod", 20));
        }
    }
}
