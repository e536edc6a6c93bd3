//! A named set of containers, with its rules and mode.

use std::sync::Arc;

use serde::Serialize;

use crate::{
    Allowance, Caller, LabelsMatch, Mode, Rule, SERVICE_PREFIX, Selector, Subject,
    criteria::{self, Criterion},
    filter::Filter,
    group_names::check_service_name,
    namespace_of,
};

/// The group of the host.
pub const HOST_GROUP: &str = "nodes";
/// The group of every container.
pub const ALL_CONTAINERS: &str = "containers";

/// Where a group came from. It serialises as NeuVector's `cfg_type`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum Origin {
    /// A policy file. The API cannot change it.
    #[serde(rename = "ground")]
    File,
    #[serde(rename = "user_created")]
    Api,
    /// A resource in Kubernetes' API server. Our API cannot change it.
    #[serde(rename = "ground")]
    Kubernetes,
}

#[derive(Clone, Debug, Serialize)]
pub struct Group {
    pub name: String,
    #[serde(skip)]
    pub origin: Origin,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub comment: String,
    /// Makes it a tenant's group: it selects only pods of this namespace, and can only tighten.
    #[serde(rename = "tenant", skip_serializing_if = "Option::is_none")]
    pub namespace: Option<Arc<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<Selector>,
    pub criteria: Vec<Criterion>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub labels_match: Option<LabelsMatch>,
    /// Its criteria, or a service group's name, also match what NeuVector calls a container and its service.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub neuvector_names: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mode: Option<Mode>,
    /// Its Protect acts as Monitor in a system namespace even if it names that namespace.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub spares_system_namespaces: bool,
    /// The predefined rules that its members go without.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub without_predefined: Vec<Filter>,
    pub rules: Vec<Arc<Rule>>,
}

impl Group {
    pub fn empty(name: &str, origin: Origin) -> Self {
        Self {
            name: name.to_owned(),
            origin,
            comment: String::new(),
            namespace: None,
            selector: None,
            criteria: Vec::new(),
            labels_match: None,
            neuvector_names: false,
            mode: None,
            spares_system_namespaces: false,
            without_predefined: Vec::new(),
            rules: Vec::new(),
        }
    }

    /// Whether a group of this name has its members by that name, and so exists without a definition.
    pub fn is_automatic(name: &str) -> bool {
        name == HOST_GROUP || name == ALL_CONTAINERS || name.starts_with(SERVICE_PREFIX)
    }

    pub(super) fn selects(&self, subject: &Subject) -> bool {
        let other_names = self.neuvector_names.then_some(&subject.in_neuvector);
        if let Some(service) = self.name.strip_prefix(SERVICE_PREFIX) {
            return subject.service == service
                || other_names.is_some_and(|names| names.service_in_group == service);
        } else if Self::is_automatic(&self.name) {
            return self.name == ALL_CONTAINERS;
        }
        if self.namespace.as_ref().is_some_and(|own| **own != *subject.namespace) {
            return false;
        }
        let meets_criteria =
            || criteria::select(&self.criteria, self.labels_match, subject, other_names);
        match &self.selector {
            Some(selector) => {
                let is_in_a_pod = !subject.namespace.is_empty();
                is_in_a_pod
                    && selector.selects(subject.pod_labels.as_deref().unwrap_or(&subject.labels))
                    && (self.criteria.is_empty() || meets_criteria())
            }
            None => meets_criteria(),
        }
    }

    /// Whether it sets Protect for this namespace by the namespace's name. That wins over `system_namespaces`.
    pub fn protects(&self, namespace: &str) -> bool {
        let is_named = match namespace_of(&self.name) {
            _ if !Self::is_automatic(&self.name) => {
                self.namespace.as_deref() == Some(namespace)
                    || self.criteria.iter().any(|it| it.names_namespace(namespace))
            }
            of_service => of_service == Some(namespace),
        };
        is_named && self.mode == Some(Mode::Protect) && !self.spares_system_namespaces
    }

    /// Gives criteria for different labels the meaning that they have in NeuVector, unless the group says
    /// what they mean.
    pub fn spell_out_any_label(&mut self) {
        if criteria::different_labels(self.criteria.iter().map(|it| it.parts()[0])).is_some() {
            self.labels_match.get_or_insert(LabelsMatch::Any);
        }
    }

    /// The memory that its compiled expressions count for.
    pub(super) fn expression_bytes(&self) -> usize {
        self.criteria.iter().map(Criterion::bytes).sum()
    }

    /// Adds an allowance's entries to its rule.
    pub fn amend(&mut self, allowance: &Allowance) -> Result<(), String> {
        let Allowance { rule: number, service, .. } = allowance;
        service.as_deref().map(check_service_name).transpose()?;
        let rule = self.rules.iter_mut().find(|rule| rule.number == *number);
        let rule = rule.ok_or_else(|| format!("the group `{}` has no rule {number}", self.name))?;
        let rule = Arc::make_mut(rule);
        rule.allow(service.as_deref(), allowance.entries());
        let in_service =
            |it: &Caller| Caller { service: it.service.clone().or(service.clone()), ..it.clone() };
        rule.ignore_changes_by.extend(allowance.ignore_changes_by.iter().map(in_service));
        rule.ignore_changes_by.sort();
        rule.ignore_changes_by.dedup();
        Ok(())
    }

    /// Adds what another resource says of this group: its rules, and its mode if that is stricter.
    /// False if the two have different criteria.
    pub(super) fn unite(&mut self, other: Self) -> bool {
        self.mode = self.mode.max(other.mode);
        for rule in other.rules {
            match self.rules.iter_mut().find(|known| known.identity() == rule.identity()) {
                Some(known) => Arc::make_mut(known).allow(None, rule.listed_in(None)),
                None => self.rules.push(rule),
            }
        }
        if self.criteria.is_empty() {
            self.criteria.clone_from(&other.criteria);
        }
        other.criteria.is_empty() || self.criteria == other.criteria
    }
}
