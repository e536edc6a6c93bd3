//! Reads our own Kubernetes resources where policy files contain them.

use std::collections::BTreeMap;

use sensor_text::keyword::unknown;

use super::{
    diagnostics::Diagnostics,
    groups::Groups,
    head::Head,
    place::Place,
    spec::{CheckedSpec, check_node, check_size},
};
use crate::{
    NAMESPACE_RULE_LIMIT,
    admission::counted_rules,
    resource_id::{API_GROUP, API_VERSION, CLUSTER_KIND, NAMESPACED_KIND, ResourceId},
};

/// Whether a document claims to be one of our resources. What sensors have learned is no policy.
pub fn is_ours(head: &Head) -> bool {
    let kind = head.kind.as_deref().unwrap_or_default();
    match &head.api_version {
        _ if kind == "LearnedProfile" => false,
        Some(version) => version.split('/').next() == Some(API_GROUP),
        None => [NAMESPACED_KIND, CLUSTER_KIND].contains(&kind),
    }
}

/// How many rules the resources so far have in each namespace.
#[derive(Default)]
pub struct OwnResources(BTreeMap<String, usize>);

impl OwnResources {
    pub fn add(
        &mut self,
        head: Head,
        spec: Place<'_>,
        groups: &mut Groups,
        diagnostics: &mut Diagnostics<'_>,
    ) {
        let at = head.at;
        let id = match identify(head, diagnostics) {
            Ok(id) => id,
            Err(error) => return diagnostics.error(at, error),
        };
        let about = |message| format!("{}: {message}", id.to_string().escape_debug());
        let size = spec.node.map_or(0, |spec| spec.to_json().to_string().len());
        let checked = check_size(&id, size).map_err(|error| vec![error]);
        match checked.and_then(|()| check_node(&id, spec.node, groups.origin, |_| {})) {
            Err(errors) => errors.into_iter().for_each(|it| diagnostics.error(at, about(it))),
            Ok(CheckedSpec { group, mut warnings }) => {
                if let Some(namespace) = &id.namespace {
                    let rules = self.0.entry(namespace.clone()).or_default();
                    *rules += counted_rules(&group);
                    warnings.extend((*rules > NAMESPACE_RULE_LIMIT).then(|| {
                        format!("its namespace has {rules} rules with it, and a cluster takes {NAMESPACE_RULE_LIMIT} by default")
                    }));
                }
                warnings.into_iter().for_each(|it| diagnostics.warn(at, about(it)));
                groups.adopt(group, at, diagnostics);
            }
        }
    }
}

fn identify(head: Head, diagnostics: &mut Diagnostics<'_>) -> Result<ResourceId, String> {
    let Head { at, api_version, kind, name, namespace } = head;
    if api_version.is_none_or(|version| version != API_VERSION) {
        return Err(format!("this fanward reads only `apiVersion: {API_VERSION}`"));
    }
    let kind = kind.ok_or("the key `kind` is missing")?;
    let name = name.ok_or("the key `metadata.name` is missing")?;
    let namespace = match (kind.as_str(), namespace.filter(|it| !it.is_empty())) {
        (NAMESPACED_KIND, Some(namespace)) => Some(namespace),
        (NAMESPACED_KIND, None) => {
            diagnostics.warn(at, "the key `metadata.namespace` is missing, so `default` is taken");
            Some("default".to_owned())
        }
        (CLUSTER_KIND, Some(_)) => {
            diagnostics.warn(at, "a ClusterFilePolicy's `metadata.namespace` does not narrow it");
            None
        }
        (CLUSTER_KIND, None) => None,
        _ => return Err(unknown("kind", &kind, &[NAMESPACED_KIND, CLUSTER_KIND])),
    };
    Ok(ResourceId { namespace, name })
}
