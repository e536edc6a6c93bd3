//! A whole policy: its groups and defaults, and the plans that follow from them.

use std::sync::Arc;

use serde::Serialize;

use crate::{
    Allowance, Conflict, Group, HOST_GROUP, Learned, Mode, Plan, Rule, RuleNumber, Subject,
    criteria, numbers::Numbers, predefined_rules,
};

/// The version of the policy format that this build reads and writes.
pub const VERSION: u32 = 1;

/// A valid policy. It serialises to the policy format, and loads back to itself.
#[derive(Clone, Debug, Serialize)]
pub struct Policy {
    pub(super) version: u32,
    pub default_mode: Mode,
    /// Kubernetes namespaces in which Protect acts as Monitor, unless a group names them.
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
        self.groups.get(at)
    }

    /// Adds a group, or replaces the one of its name.
    pub fn put(&mut self, group: Group) {
        let at = self.groups.partition_point(|known| known.name < group.name);
        match self.groups.get_mut(at) {
            Some(known) if known.name == group.name => *known = Arc::new(group),
            _ => self.groups.insert(at, Arc::new(group)),
        }
    }

    /// Every rule that a number can name: the groups' and the predefined.
    pub fn rules(&self) -> impl Iterator<Item = &Arc<Rule>> {
        predefined_rules().iter().chain(self.groups.iter().flat_map(|group| &group.rules))
    }

    /// `Err` if tenants share the number, so that it names no single rule.
    pub fn rule(&self, number: RuleNumber) -> Result<Option<&Arc<Rule>>, String> {
        let mut rules = self.rules().filter(|rule| rule.number == number);
        match (rules.next(), rules.next()) {
            (Some(one), Some(other)) => {
                Err(format!("number {number} names both {one} and {other}"))
            }
            (only, _) => Ok(only),
        }
    }

    /// The group of an allowance's rule, as it is with the allowance.
    pub fn amended(&self, allowance: &Allowance) -> Result<Group, String> {
        let number = allowance.rule;
        let owner = self.rule(number)?.and_then(|rule| self.group(rule.group.as_ref()?));
        let owner = owner.ok_or_else(|| format!("no rule of this policy has number {number}"))?;
        let mut group = Group::clone(owner);
        group.amend(allowance)?;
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
        if merged.expression_bytes() > criteria::MAX_BYTES {
            return Err(Conflict::ExpressionsTooLarge(criteria::MAX_BYTES));
        }
        let mut numbers = Numbers::default();
        merged.groups.iter().try_for_each(|group| numbers.take(group))?;
        Ok(merged)
    }

    /// This policy with those of these groups whose names and numbers are free. The earlier ones
    /// come first.
    pub fn with_resources(&self, resources: &[Arc<Group>]) -> Self {
        let mut merged = self.clone();
        let mut numbers = self.numbers();
        let fitting = resources
            .iter()
            .filter(|group| self.group(&group.name).is_none() && numbers.take(group).is_ok());
        merged.groups.extend(fitting.cloned());
        merged.groups.sort_by(|a, b| a.name.cmp(&b.name));
        merged
    }

    pub(super) fn numbers(&self) -> Numbers {
        let mut numbers = Numbers::default();
        self.rules().for_each(|rule| numbers.insert(rule));
        numbers
    }

    pub(super) fn expression_bytes(&self) -> usize {
        self.groups.iter().map(|group| group.expression_bytes()).sum()
    }

    fn groups_of(&self, subject: &Subject) -> Vec<&Group> {
        self.groups.iter().map(Arc::as_ref).filter(|group| group.selects(subject)).collect()
    }

    fn mode_in(&self, groups: &[&Group], namespace: &str) -> Mode {
        let (tenants, base): (Vec<&Group>, Vec<&Group>) =
            groups.iter().partition(|group| group.namespace.is_some());
        let least = base.iter().filter_map(|group| group.mode).max().unwrap_or(self.default_mode);
        let mode = tenants.iter().filter_map(|group| group.mode).fold(least, Mode::max);
        let is_spared = self.system_namespaces.iter().any(|system| system == namespace)
            && !groups.iter().any(|group| group.protects(namespace));
        if is_spared { mode.min(Mode::Monitor) } else { mode }
    }

    pub fn mode(&self, subject: &Subject) -> Mode {
        self.mode_in(&self.groups_of(subject), &subject.namespace)
    }

    /// The mode of a container that is in the groups of these names.
    pub fn mode_of_member(&self, groups: &[String], namespace: &str) -> Mode {
        let groups = groups.iter().filter_map(|name| self.group(name)).map(Arc::as_ref);
        self.mode_in(&Vec::from_iter(groups), namespace)
    }

    /// The rules and mode of one container.
    pub fn plan(&self, subject: &Subject, learned: &Learned) -> Plan {
        let groups = self.groups_of(subject);
        let mode = self.mode_in(&groups, &subject.namespace);
        Plan::new(mode, subject.service_group(), subject, &groups, learned)
    }

    /// The rules of the host, which is always monitored and never blocks or learns.
    pub fn host_plan(&self) -> Plan {
        let groups: Vec<&Group> = self.group(HOST_GROUP).map(Arc::as_ref).into_iter().collect();
        Plan::new(
            Mode::Monitor,
            HOST_GROUP.to_owned(),
            &Subject::default(),
            &groups,
            &Learned::default(),
        )
    }
}
