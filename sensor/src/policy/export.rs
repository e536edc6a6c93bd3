//! What was learned, written as rules.

use std::{collections::BTreeMap, sync::Arc};

use super::{Group, Origin, Policy, Rule, Rulebook};

impl Rulebook {
    /// The rules of any group under which a service has learned something.
    pub fn taught_by<'a>(&'a self, service_group: &'a str) -> impl Iterator<Item = &'a Arc<Rule>> {
        self.policy
            .rules()
            .filter(move |rule| self.learned.of(service_group, rule).next().is_some())
    }

    /// A policy that gives the same verdicts with nothing learned and nothing stored. Each service
    /// gets its own copy of the rules that it taught, as equal rules unite their applications.
    pub fn export(&self) -> Policy {
        let mut groups: BTreeMap<_, _> = self
            .policy
            .groups
            .iter()
            .map(|group| (group.name.clone(), Group::clone(group)))
            .collect();
        for service in self.learned.services() {
            for taught in self.taught_by(service) {
                let group = groups
                    .entry(service.to_owned())
                    .or_insert_with(|| Group::empty(service, Origin::File));
                let at = group
                    .rules
                    .iter()
                    .position(|own| own.identity() == taught.identity())
                    .unwrap_or_else(|| {
                        let copy = Rule::new(
                            Some(service),
                            taught.filter.clone(),
                            taught.recursive,
                            taught.behavior,
                        );
                        group.rules.push(Arc::new(copy));
                        group.rules.len() - 1
                    });
                let applications = &mut Arc::make_mut(&mut group.rules[at]).applications;
                applications.extend(self.learned.of(service, taught).cloned());
                applications.sort();
                applications.dedup();
            }
        }
        Policy { groups: groups.into_values().map(Arc::new).collect(), ..self.policy.clone() }
    }
}
