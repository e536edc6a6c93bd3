//! A named set of containers, with its rules and mode.

use std::sync::Arc;

use serde::Serialize;

use super::{
    Mode, Rule, SERVICE_PREFIX, Subject,
    criteria::{self, Criterion},
    filter::Filter,
};

/// The group of the host.
pub const HOST_GROUP: &str = "nodes";
/// The group of every container.
pub const ALL_CONTAINERS: &str = "containers";
const MAX_NAME: usize = 256;

/// Where a group came from. It serialises as NeuVector's `cfg_type`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum Origin {
    /// A policy file. The API cannot change it.
    #[serde(rename = "ground")]
    File,
    #[serde(rename = "user_created")]
    Api,
}

#[derive(Clone, Debug, Serialize)]
pub struct Group {
    pub name: String,
    #[serde(skip)]
    pub origin: Origin,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub comment: String,
    pub criteria: Vec<Criterion>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mode: Option<Mode>,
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
            criteria: Vec::new(),
            mode: None,
            without_predefined: Vec::new(),
            rules: Vec::new(),
        }
    }

    /// Whether a group of this name has its members by that name, and so exists without a definition.
    pub fn is_automatic(name: &str) -> bool {
        name == HOST_GROUP || name == ALL_CONTAINERS || name.starts_with(SERVICE_PREFIX)
    }

    pub(super) fn selects(&self, subject: &Subject) -> bool {
        self.name == ALL_CONTAINERS
            || (!Self::is_automatic(&self.name) && criteria::select(&self.criteria, subject))
    }

    /// Adds what another resource says of this group: its rules, and its mode if that is stricter.
    /// False if the two have different criteria.
    pub(super) fn unite(&mut self, other: Self) -> bool {
        self.mode = self.mode.max(other.mode);
        for rule in other.rules {
            match self.rules.iter_mut().find(|known| known.identity() == rule.identity()) {
                Some(known) => Arc::make_mut(known).allow(None, rule.applications.clone()),
                None => self.rules.push(rule),
            }
        }
        if self.criteria.is_empty() {
            self.criteria.clone_from(&other.criteria);
        }
        other.criteria.is_empty() || self.criteria == other.criteria
    }

    pub(super) fn check_service_name(name: &str) -> Result<(), String> {
        let valid = name.starts_with(SERVICE_PREFIX) && Self::check_name(name).is_ok();
        valid.then_some(()).ok_or_else(|| {
            format!("`{}` is not a service group, such as `nv.web`", name.escape_debug())
        })
    }

    pub fn check_name(name: &str) -> Result<(), String> {
        let plain = |c: char| c.is_ascii_alphanumeric() || ".:_-".contains(c);
        // A service is named by its image or labels, which may hold more than a user's name may.
        let valid = match name.strip_prefix(SERVICE_PREFIX) {
            Some(service) => !service.is_empty() && super::service::sanitise(service) == service,
            None => {
                name.starts_with(|c: char| c.is_ascii_alphanumeric()) && name.chars().all(plain)
            }
        };
        if name.len() > MAX_NAME {
            Err(format!("the group's name is longer than {MAX_NAME} bytes"))
        } else if !valid {
            Err(format!(
                "`{}` is not a group name: use a letter or digit, then letters, digits and `.:_-`",
                name.escape_debug()
            ))
        } else if name == "external" || name.starts_with("fed.") {
            Err(format!("the group name `{name}` is reserved"))
        } else {
            Ok(())
        }
    }
}
