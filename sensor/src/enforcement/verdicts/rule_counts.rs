//! The one step from a verdict to its rule's counts and its finding.

use std::{
    collections::HashSet,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::SystemTime,
};

use sensor_policy::{Policy, Rule, RuleId};

use super::attempt::{self, Attempt, Counts, Seen};
use crate::{
    reporting::incident::{Finding, Kind},
    workload::Workload,
};

#[derive(Default)]
struct Counters {
    allowed: AtomicU64,
    denied: AtomicU64,
    violations: AtomicU64,
}

/// What each rule has allowed and denied since the sensor started. The gate writes it, so it takes no lock.
#[derive(Default)]
pub struct RuleCounts(papaya::HashMap<RuleId, Counters>);

impl RuleCounts {
    /// Counts an attempt under its rule. Gives its finding, if it has one, for the caller to add the process to.
    #[must_use]
    pub fn record(
        &self,
        workload: &Arc<Workload>,
        attempt: Attempt<'_>,
        seen: Seen,
        now: impl FnOnce() -> SystemTime,
    ) -> Option<Finding> {
        let Attempt { judgement, other_rules, mode, operation, path, is_program_new } = attempt;
        let counts = attempt::counts(seen, mode, judgement.verdict);
        self.add(judgement.rule, counts);
        let kind = if counts.denied > 0 {
            operation.map_or(Kind::Denied, Kind::DeniedTo)
        } else if counts.violations > 0 {
            operation.map_or(Kind::Accessed, Kind::Violated)
        } else {
            return None;
        };
        Some(Finding {
            rule: Some(Arc::clone(judgement.rule)),
            other_rules: other_rules.numbers().collect(),
            path: path.to_owned(),
            is_program_new,
            ..Finding::new(workload, mode, kind, now())
        })
    }

    fn add(&self, rule: &Rule, counts: Counts) {
        let all = self.0.pin();
        let Counters { allowed, denied, violations } =
            all.get_or_insert_with(rule.id(), Counters::default);
        for (counter, count) in
            [(allowed, counts.allowed), (denied, counts.denied), (violations, counts.violations)]
        {
            if count > 0 {
                counter.fetch_add(count, Relaxed);
            }
        }
    }

    pub fn of(&self, rule: &Rule) -> Counts {
        self.0.pin().get(&rule.id()).map_or_else(Counts::default, |counters| Counts {
            allowed: counters.allowed.load(Relaxed),
            denied: counters.denied.load(Relaxed),
            violations: counters.violations.load(Relaxed),
        })
    }

    /// Forgets the rules that are gone.
    pub fn keep_for(&self, policy: &Policy) {
        let ids: HashSet<_> = policy.rules().map(|rule| rule.id()).collect();
        self.0.pin().retain(|id, _| ids.contains(id));
    }
}
