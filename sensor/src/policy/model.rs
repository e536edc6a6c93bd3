//! A whole policy: its groups and defaults, and the plans that follow from them.

use std::{collections::HashMap, sync::Arc};

use serde::Serialize;

use super::{
    Allowance, Conflict, Criterion, Group, HOST_GROUP, Learned, Mode, Plan, Rule, RuleNumber,
    Subject, criteria, predefined_rules,
};

/// The version of the policy format that this build reads and writes.
pub const VERSION: u32 = 1;

/// A valid policy. It serialises to the policy format, and loads back to itself.
#[derive(Clone, Debug, Serialize)]
pub struct Policy {
    pub(super) version: u32,
    pub default_mode: Mode,
    /// Kubernetes namespaces in which Protect acts as Monitor.
    pub system_namespaces: Vec<String>,
    /// Sorted by name.
    pub groups: Vec<Arc<Group>>,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            version: VERSION,
            default_mode: Mode::Discover,
            system_namespaces: vec!["kube-system".to_owned()],
            groups: Vec::new(),
        }
    }
}

impl Policy {
    pub fn group(&self, name: &str) -> Option<&Arc<Group>> {
        let at = self.groups.binary_search_by(|group| group.name.as_str().cmp(name)).ok()?;
        Some(&self.groups[at])
    }

    /// Adds a group, or replaces the one of its name.
    pub fn put(&mut self, group: Group) {
        match self.groups.binary_search_by(|known| known.name.cmp(&group.name)) {
            Ok(at) => self.groups[at] = Arc::new(group),
            Err(at) => self.groups.insert(at, Arc::new(group)),
        }
    }

    /// Every rule that a number can name: the groups' and the predefined.
    pub fn rules(&self) -> impl Iterator<Item = &Arc<Rule>> {
        predefined_rules().iter().chain(self.groups.iter().flat_map(|group| &group.rules))
    }

    pub fn rule(&self, number: RuleNumber) -> Option<&Arc<Rule>> {
        self.rules().find(|rule| rule.number == number)
    }

    /// The group of an allowance's rule, as it is with the allowance.
    pub fn amended(&self, allowance: &Allowance) -> Result<Group, String> {
        let Allowance { rule: number, service, applications } = allowance;
        service.as_deref().map(Group::check_service_name).transpose()?;
        let holder = self.groups.iter().find_map(|group| {
            Some((group, group.rules.iter().position(|rule| rule.number == *number)?))
        });
        let (group, at) =
            holder.ok_or_else(|| format!("no rule of this policy has number {number}"))?;
        let mut group = Group::clone(group);
        Arc::make_mut(&mut group.rules[at]).allow(service.as_deref(), applications.clone());
        Ok(group)
    }

    /// This policy with the groups that were made over the API. A group from a file hides a
    /// stored one of its name.
    pub fn with_stored<'a>(
        &self,
        stored: impl Iterator<Item = &'a Arc<Group>>,
    ) -> Result<Self, Conflict> {
        let mut merged = self.clone();
        merged.groups.extend(stored.filter(|g| self.group(&g.name).is_none()).cloned());
        merged.groups.sort_by(|a, b| a.name.cmp(&b.name));
        let all = merged.groups.iter().flat_map(|group| &group.criteria);
        if all.map(Criterion::bytes).sum::<usize>() > criteria::MAX_BYTES {
            return Err(Conflict::ExpressionsTooLarge);
        }
        let mut seen = HashMap::new();
        for rule in merged.rules() {
            if let Some(other) = seen.insert(rule.number, rule) {
                return Err(Conflict::SameNumber {
                    rule: Arc::clone(rule),
                    other: Arc::clone(other),
                });
            }
        }
        Ok(merged)
    }

    /// The rules and mode of one container.
    pub fn plan(&self, subject: &Subject, learned: &Learned) -> Plan {
        let service_group = subject.service_group();
        let groups: Vec<&Group> = (self.groups.iter().map(Arc::as_ref))
            .filter(|group| group.name == service_group || group.selects(subject))
            .collect();
        let mut mode = groups.iter().filter_map(|g| g.mode).max().unwrap_or(self.default_mode);
        if self.system_namespaces.contains(&subject.namespace) {
            mode = mode.min(Mode::Monitor);
        }
        Plan::new(mode, service_group, &groups, learned)
    }

    /// The rules of the host, which is always monitored and never blocks or learns.
    pub fn host_plan(&self) -> Plan {
        let groups: Vec<&Group> = self.group(HOST_GROUP).map(Arc::as_ref).into_iter().collect();
        Plan::new(Mode::Monitor, HOST_GROUP.to_owned(), &groups, &Learned::default())
    }
}
