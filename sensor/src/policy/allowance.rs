//! An amendment that lets more applications through one rule, named by its number.

use std::sync::Arc;

use serde::Serialize;

use super::{Application, Group, Policy, RuleNumber};

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Allowance {
    pub rule: RuleNumber,
    /// The one service group that it holds in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<String>,
    pub applications: Vec<Application>,
}

impl Policy {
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
}
