//! How many opens each rule has allowed and denied since the sensor started.

use std::{
    collections::HashSet,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use sensor_policy::{Policy, Rule, RuleId};

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub allowed: u64,
    pub denied: u64,
    /// Those among the allowed that Protect would have denied.
    pub violations: u64,
}

#[derive(Default)]
struct Counters {
    allowed: AtomicU64,
    denied: AtomicU64,
    violations: AtomicU64,
}

/// The gate writes it, so it takes no lock.
#[derive(Default)]
pub struct RuleCounts(papaya::HashMap<RuleId, Counters>);

impl RuleCounts {
    fn add(&self, rule: &Rule, counter: fn(&Counters) -> &AtomicU64) {
        counter(self.0.pin().get_or_insert_with(rule.id(), Counters::default))
            .fetch_add(1, Relaxed);
    }

    pub fn count_allowed(&self, rule: &Rule) {
        self.add(rule, |counters| &counters.allowed);
    }

    pub fn count_denied(&self, rule: &Rule) {
        self.add(rule, |counters| &counters.denied);
    }

    pub fn count_violation(&self, rule: &Rule) {
        self.add(rule, |counters| &counters.violations);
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
