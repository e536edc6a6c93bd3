//! The rule numbers that are taken. No container may be under two rules of one number.

use std::{collections::BTreeMap, sync::Arc};

use crate::{Conflict, Group, Rule, RuleId, predefined_rules};

pub struct Numbers(BTreeMap<RuleId, Arc<Rule>>);

impl Default for Numbers {
    fn default() -> Self {
        Self(predefined_rules().iter().map(|rule| (rule.id(), Arc::clone(rule))).collect())
    }
}

impl Numbers {
    /// The rule that keeps this one from having its number.
    pub fn conflicting(&self, rule: &Rule) -> Option<&Arc<Rule>> {
        let in_base = RuleId { number: rule.number, tenant: None };
        if rule.tenant.is_some() {
            return self.0.get(&in_base).or_else(|| self.0.get(&rule.id()));
        }
        let (id, first) = self.0.range(in_base..).next()?;
        (id.number == rule.number).then_some(first)
    }

    pub fn insert(&mut self, rule: &Arc<Rule>) {
        self.0.insert(rule.id(), Arc::clone(rule));
    }

    pub fn release(&mut self, group: &Group) {
        group.rules.iter().for_each(|rule| drop(self.0.remove(&rule.id())));
    }

    /// Takes all the numbers of a group, or none.
    pub fn take(&mut self, group: &Group) -> Result<(), Conflict> {
        for rule in &group.rules {
            if let Some(other) = self.conflicting(rule) {
                return Err(Conflict::SameNumber {
                    rule: Arc::clone(rule),
                    other: Arc::clone(other),
                });
            }
        }
        group.rules.iter().for_each(|rule| self.insert(rule));
        Ok(())
    }
}
