//! The policy together with what was learned under it.

use std::sync::Arc;

use crate::{ClusterLabels, Learned, Mode, Plan, Policy, Rule, Subject};

/// All that plans are made from.
#[derive(Debug, Default)]
pub struct Rulebook {
    pub policy: Policy,
    pub learned: Learned,
    pub labels: Arc<ClusterLabels>,
}

impl Rulebook {
    /// The rules and mode of one container. See [`Subject::protected_since`].
    pub fn plan(&self, subject: &Subject, protected_since: Option<jiff::Timestamp>) -> Plan {
        let subject = Subject { protected_since, ..self.labels.complete(subject) };
        self.policy.plan(&subject, &self.learned)
    }

    pub fn mode(&self, subject: &Subject) -> Mode {
        self.policy.mode(&self.labels.complete(subject))
    }

    /// The rules of any group under which a service has learned something.
    pub fn taught_by<'a>(&'a self, service_group: &'a str) -> impl Iterator<Item = &'a Arc<Rule>> {
        self.policy
            .rules()
            .filter(move |rule| self.learned.of(service_group, rule).next().is_some())
    }

    /// A policy that gives the same verdicts with nothing learned and nothing stored.
    pub fn export(&self) -> Policy {
        let mut policy = self.policy.clone();
        let services: Vec<_> = self.learned.services().collect();
        for rule in policy.groups.iter_mut().flat_map(|group| &mut Arc::make_mut(group).rules) {
            for service in &services {
                let taught: Vec<_> = self.learned.in_force(service, rule).cloned().collect();
                if !taught.is_empty() {
                    Arc::make_mut(rule).allow(Some(service), taught);
                }
            }
        }
        policy
    }
}
