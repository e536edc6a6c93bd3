//! Kubernetes' label selectors.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use sensor_text::keyword::unknown;
use serde::{Deserialize, Serialize};

pub type Labels = BTreeMap<String, String>;

const OPERATORS: [&str; 4] = ["In", "NotIn", "Exists", "DoesNotExist"];

/// Selects the pods that meet all of its requirements. An empty selector selects every pod.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Selector {
    /// The labels that a pod must have, with their values.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub match_labels: Labels,
    /// Further requirements on a pod's labels.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub match_expressions: Vec<Requirement>,
}

/// A requirement on one label.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Requirement {
    /// The label's key.
    pub key: String,
    /// In, NotIn, Exists or DoesNotExist. A pod without the label meets NotIn.
    pub operator: String,
    /// The values for In and NotIn. The other operators take none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub values: Vec<String>,
}

fn is_name(text: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_alphanumeric();
    text.len() <= 63
        && text.starts_with(is_plain)
        && text.ends_with(is_plain)
        && text.chars().all(|c| is_plain(c) || "-_.".contains(c))
}

/// Whether Kubernetes takes this as the name of a resource, or as the prefix of a label's key.
pub fn is_subdomain(text: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let is_part = |part: &str| {
        part.starts_with(is_plain)
            && part.ends_with(is_plain)
            && part.chars().all(|c| is_plain(c) || c == '-')
    };
    text.len() <= 253 && text.split('.').all(is_part)
}

pub fn check_namespace(name: &str) -> Result<(), String> {
    if is_subdomain(name) && name.len() <= 63 && !name.contains('.') {
        Ok(())
    } else {
        Err(format!("`{}` is not the name of a Kubernetes namespace", name.escape_debug()))
    }
}

/// No pod can have a label that fails this, so a selector with one is a mistake.
pub(super) fn check_label<'a>(
    key: &str,
    values: impl IntoIterator<Item = &'a String>,
) -> Result<(), String> {
    let is_key = match key.split_once('/') {
        Some((prefix, name)) => is_subdomain(prefix) && is_name(name),
        None => is_name(key),
    };
    if !is_key {
        return Err(format!("`{}` is not a valid key for a label", key.escape_debug()));
    }
    match values.into_iter().find(|value| !value.is_empty() && !is_name(value)) {
        Some(value) => Err(format!("`{}` is not a valid value for a label", value.escape_debug())),
        None => Ok(()),
    }
}

impl Requirement {
    pub(super) fn check(&self) -> Result<(), String> {
        let operator = self.operator.as_str();
        match (operator, self.values.is_empty()) {
            ("In" | "NotIn", true) => Err(format!("the operator `{operator}` needs `values`")),
            ("Exists" | "DoesNotExist", false) => {
                Err(format!("the operator `{operator}` takes no `values`"))
            }
            _ if !OPERATORS.contains(&operator) => Err(unknown("operator", operator, &OPERATORS)),
            _ => check_label(&self.key, &self.values),
        }
    }

    fn is_met(&self, labels: &Labels) -> bool {
        let value = labels.get(&self.key);
        let is_listed = value.is_some_and(|value| self.values.contains(value));
        match self.operator.as_str() {
            "In" => is_listed,
            "NotIn" => !is_listed,
            "Exists" => value.is_some(),
            _ => value.is_none(),
        }
    }
}

impl Selector {
    pub(super) fn selects(&self, labels: &Labels) -> bool {
        self.match_labels.iter().all(|(key, value)| labels.get(key) == Some(value))
            && self.match_expressions.iter().all(|requirement| requirement.is_met(labels))
    }
}
