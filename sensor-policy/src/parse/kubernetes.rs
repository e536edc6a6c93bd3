//! Reads our own Kubernetes resources where policy files hold them.

use std::collections::BTreeMap;

use sensor_text::keyword::unknown;

use super::{
    diagnostics::Diagnostics,
    document::Document,
    groups::Groups,
    resource::own_spec,
    spec::{CheckedSpec, check_spec},
    text::line,
};
use crate::{
    NAMESPACE_RULE_LIMIT,
    admission::counted_rules,
    spec::{API_GROUP, API_VERSION, CLUSTER_KIND, NAMESPACED_KIND, ResourceId},
};

/// Whether a document claims to be one of our resources. What sensors have learned is no policy.
pub fn is_ours(document: &Document) -> bool {
    let kind = document.kind.as_ref().map_or("", |kind| kind.value.as_str());
    match &document.api_version {
        _ if kind == "LearnedProfile" => false,
        Some(version) => version.value.split('/').next() == Some(API_GROUP),
        None => [NAMESPACED_KIND, CLUSTER_KIND].contains(&kind),
    }
}

/// How many rules the resources so far have in each namespace.
#[derive(Default)]
pub struct OwnResources(BTreeMap<String, usize>);

impl OwnResources {
    pub fn add(
        &mut self,
        document: Document,
        groups: &mut Groups,
        diagnostics: &mut Diagnostics<'_>,
    ) {
        let at = document.kind.as_ref().or(document.api_version.as_ref()).and_then(line);
        let spec = document.spec.as_ref().map(|spec| own_spec(&spec.value)).unwrap_or_default();
        let id = match identify(document, at, diagnostics) {
            Ok(id) => id,
            Err(error) => return diagnostics.error(at, error),
        };
        let about = |message| format!("{}: {message}", id.to_string().escape_debug());
        match check_spec(&id, &spec.to_string(), groups.origin) {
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

fn identify(
    document: Document,
    at: Option<u64>,
    diagnostics: &mut Diagnostics<'_>,
) -> Result<ResourceId, String> {
    if document.api_version.is_none_or(|version| version.value != API_VERSION) {
        return Err(format!("this fanward reads only `apiVersion: {API_VERSION}`"));
    }
    let kind = document.kind.ok_or("the key `kind` is missing")?.value;
    let metadata = document.metadata.map(|it| it.value).unwrap_or_default();
    let name = metadata.name.ok_or("the key `metadata.name` is missing")?;
    let namespace = match (kind.as_str(), metadata.namespace.filter(|it| !it.is_empty())) {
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
