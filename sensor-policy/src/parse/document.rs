//! A policy file as it is written: bytes to YAML documents whose every value knows its line.
//!
//! Scalars stay text here, so that `parse` can name what is wrong with each in the user's terms.

use std::collections::BTreeMap;

use sensor_text::{keyword::unknown, yaml};
use serde::{
    Deserialize, Deserializer,
    de::{DeserializeOwned, IgnoredAny},
};
use serde_saphyr::{Error, Spanned};

use super::{
    resource::{Metadata, Spec},
    text::{CriterionText, Text, line},
};
use crate::Problem;

/// The largest policy file.
pub const MAX_BYTES: usize = 16 << 20;
const MAX_VALUES: usize = 1_000_000;
/// How many of the keys of a [`Document`] are those of our own format.
const OWN_KEYS: usize = 5;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Document {
    pub version: Option<Text>,
    pub default_mode: Option<Text>,
    pub system_namespaces: Option<Spanned<Vec<Text>>>,
    pub groups: Option<Vec<GroupText>>,
    pub allow: Option<Vec<AllowanceText>>,

    #[serde(rename = "apiVersion")]
    pub api_version: Option<Text>,
    pub kind: Option<Text>,
    pub metadata: Option<Spanned<Metadata>>,
    pub spec: Option<Spanned<Spec>>,
    pub items: Option<Spanned<Vec<Document>>>,
    #[serde(rename = "status")]
    _status: Option<IgnoredAny>,
}

impl Document {
    /// The line of a key that only a Kubernetes resource has.
    pub fn resource_key(&self) -> Option<Option<u64>> {
        let Self { metadata, spec, items, .. } = self;
        (metadata.as_ref().map(line)).or(spec.as_ref().map(line)).or(items.as_ref().map(line))
    }

    pub fn has_own_keys(&self) -> bool {
        let Self { version, default_mode, system_namespaces, groups, allow, .. } = self;
        version.is_some()
            || default_mode.is_some()
            || system_namespaces.is_some()
            || groups.is_some()
            || allow.is_some()
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AllowanceText {
    pub rule: Text,
    pub service: Option<Text>,
    pub applications: Option<Vec<Text>>,
    pub callers: Option<Vec<CallerText>>,
    pub ignore_changes_by: Option<Vec<Text>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CallerText {
    pub application: Text,
    #[serde(default, deserialize_with = "present")]
    pub args: Option<Vec<String>>,
    #[serde(default, deserialize_with = "present")]
    pub origin: Option<String>,
    #[serde(default, deserialize_with = "present")]
    pub uid: Option<String>,
    #[serde(default, deserialize_with = "present")]
    pub started_within: Option<String>,
    #[serde(default, deserialize_with = "present")]
    pub service: Option<String>,
}

/// A caller's key without a value would silently make the entry wider.
fn present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    input: D,
) -> Result<Option<T>, D::Error> {
    let missing =
        || serde::de::Error::custom("a caller's key has no value; give one, or leave the key out");
    Option::deserialize(input)?.map(Some).ok_or_else(missing)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GroupText {
    pub name: Text,
    pub comment: Option<String>,
    pub tenant: Option<Text>,
    pub selector: Option<SelectorText>,
    pub criteria: Option<Vec<CriterionText>>,
    pub neuvector_names: Option<Text>,
    pub mode: Option<Text>,
    pub without_predefined: Option<Vec<Text>>,
    pub rules: Option<Vec<RuleText>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct SelectorText {
    pub match_labels: Option<BTreeMap<String, Text>>,
    pub match_expressions: Option<Vec<RequirementText>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RequirementText {
    pub key: Text,
    pub operator: String,
    pub values: Option<Vec<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RuleText {
    pub filter: Text,
    pub recursive: Option<Text>,
    pub behavior: Text,
    pub applications: Option<Vec<Text>>,
    pub applications_by_service: Option<BTreeMap<String, Spanned<Vec<Text>>>>,
    pub callers: Option<Vec<CallerText>>,
    pub learn: Option<Text>,
    pub deny_changes: Option<Text>,
    pub diff: Option<Text>,
    pub number: Option<Text>,
    pub audit: Option<Text>,
    pub ignore_changes_by: Option<Vec<Text>>,
    pub attack: Option<Vec<Text>>,
}

/// The documents of one file, without the empty ones.
pub fn read<T: DeserializeOwned>(file: &str, bytes: &[u8]) -> Result<Vec<T>, Problem> {
    let problem = |line, message| Problem { file: file.to_owned(), line, message };
    if bytes.len() > MAX_BYTES {
        return Err(problem(None, format!("the file is larger than {} MiB", MAX_BYTES >> 20)));
    }
    yaml::documents(bytes, MAX_VALUES, explain).map_err(|fault| problem(fault.line, fault.cause))
}

fn explain(error: &Error) -> Option<String> {
    match error {
        Error::SerdeUnknownField { field, expected, .. } => {
            let own = if expected.contains(&"apiVersion") { OWN_KEYS } else { expected.len() };
            Some(unknown("key", field, &expected[..own]))
        }
        Error::SerdeMissingField { field, .. } => Some(format!("the key `{field}` is missing")),
        _ => None,
    }
}
