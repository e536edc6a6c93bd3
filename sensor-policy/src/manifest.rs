//! Writes groups as Kubernetes resources that select the same containers and give the same verdicts.

use sensor_text::{keyword::Keyword as _, text};
use serde::Serialize;
use sha2::{Digest as _, Sha256};

use crate::{
    ALL_CONTAINERS, Group, HOST_GROUP, Policy, SERVICE_PREFIX,
    resource_id::{API_VERSION, ResourceId},
    selector::is_subdomain,
    spec::{CriterionSpec, Defaults, GroupSpec, RuleSpec},
};

/// Leaves room for a namespace in the name of the resource's group.
const MAX_NAME: usize = 180;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Manifest {
    api_version: &'static str,
    kind: &'static str,
    metadata: Metadata,
    spec: GroupSpec,
}

#[serde_with::skip_serializing_none]
#[derive(Serialize)]
struct Metadata {
    name: String,
    namespace: Option<String>,
}

/// A name that Kubernetes takes. One that had to change ends in a hash, so that it stays unique.
pub fn resource_name(name: &str) -> String {
    if is_subdomain(name) && name.len() <= MAX_NAME {
        return name.to_owned();
    }
    let plain = name.to_ascii_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "-");
    let hash = format!("{:.12}", hex::encode(Sha256::digest(name)));
    let name = format!("{}-{hash}", text::start(&plain, MAX_NAME - hash.len() - 1));
    name.trim_start_matches('-').to_owned()
}

fn filled<T>(list: impl IntoIterator<Item = T>) -> Option<Vec<T>> {
    Some(Vec::from_iter(list)).filter(|list| !list.is_empty())
}

/// A resource has no members by its name, so an automatic group gets criteria for them.
fn criteria(group: &Group) -> Vec<CriterionSpec> {
    let criterion = |[key, op, value]: [&str; 3]| CriterionSpec {
        key: key.to_owned(),
        op: op.to_owned(),
        value: Some(value.to_owned()),
    };
    match group.name.strip_prefix(SERVICE_PREFIX) {
        Some(service) if service == "any" || service.contains('*') => {
            vec![criterion(["service", "regex", &format!("^{}$", regex::escape(service))])]
        }
        Some(service) => vec![criterion(["service", "=", service])],
        None if group.name == ALL_CONTAINERS => vec![criterion(["container", "=", "any"])],
        None => group.criteria.iter().map(|it| criterion(it.parts())).collect(),
    }
}

impl Manifest {
    /// `None` for the host's group, which no resource can stand for.
    pub fn of(group: &Group) -> Option<Self> {
        if group.name == HOST_GROUP {
            return None;
        }
        let namespace = group.namespace.as_deref().map(str::to_owned);
        let own = ResourceId::of_group(&group.name)
            .filter(|id| id.namespace == namespace && is_subdomain(&id.name));
        // A derived number changes with the group's name.
        let is_renamed = own.is_none();
        let rules = group.rules.iter().map(|it| {
            let spec = RuleSpec::of(it, Defaults::None);
            RuleSpec { number: spec.number.or(is_renamed.then(|| it.number.get().into())), ..spec }
        });
        let id = own.unwrap_or_else(|| ResourceId { namespace, name: resource_name(&group.name) });
        Some(Self {
            api_version: API_VERSION,
            kind: id.kind(),
            metadata: Metadata { name: id.name, namespace: id.namespace },
            spec: GroupSpec {
                comment: Some(group.comment.clone()).filter(|comment| !comment.is_empty()),
                selector: group.selector.clone(),
                criteria: filled(criteria(group)),
                labels_match: group.labels_match.map(|it| it.word().to_owned()),
                spares_system_namespaces: group.spares_system_namespaces.then_some(true),
                neuvector_names: group.neuvector_names.then_some(true),
                mode: group.mode.map(|mode| mode.word().to_owned()),
                without_predefined: filled(
                    group.without_predefined.iter().map(|it| it.to_string()),
                ),
                rules: filled(rules),
                ..GroupSpec::default()
            },
        })
    }

    /// The parts of a policy that no resource can express, where they are not the defaults.
    pub fn left_out(policy: &Policy) -> Vec<&'static str> {
        let default = Policy::default();
        let parts = [
            ("`default_mode`", policy.default_mode != default.default_mode),
            ("`system_namespaces`", policy.system_namespaces != default.system_namespaces),
            ("the group `nodes`", policy.group(HOST_GROUP).is_some()),
        ];
        parts.into_iter().filter(|(_, is_set)| *is_set).map(|(part, _)| part).collect()
    }
}
