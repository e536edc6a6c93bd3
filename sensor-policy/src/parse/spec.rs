//! Checks the `spec` of a `FilePolicy` or `ClusterFilePolicy`, be it from a file or from the API server.

use std::sync::Arc;

use sensor_text::node::Node;

use super::{
    diagnostics::Diagnostics,
    groups::{Groups, WrittenAs},
    place::Place,
    reader::Scalars,
    respell,
};
use crate::{
    Application, Group, GroupSpec, Origin, Problem, ResourceId,
    admission::NAMESPACE_EXPRESSION_BYTES, selector::is_subdomain,
};

/// The largest specs as JSON. The status repeats the spec, and etcd takes 1.5 MiB.
const MAX_NAMESPACED_BYTES: usize = 64 << 10;
const MAX_CLUSTER_BYTES: usize = 512 << 10;
const MAX_CRITERIA: usize = 64;
/// The longest and the deepest of a tenant's paths. Each selected container's plan has an entry for
/// every directory above a filter.
const MAX_PATH: usize = 256;
const MAX_DEPTH: usize = 16;
/// The most paths that braces and `**` may add to a tenant's filters. Even a refused resource is kept in memory.
const MAX_EXTRA_PATHS: usize = 1024;

pub struct CheckedSpec {
    pub group: Arc<Group>,
    pub warnings: Vec<String>,
}

/// Whether a spec of this many bytes is worth reading.
pub(super) fn check_size(id: &ResourceId, bytes: usize) -> Result<(), String> {
    let limit = if id.namespace.is_some() { MAX_NAMESPACED_BYTES } else { MAX_CLUSTER_BYTES };
    if bytes > limit {
        return Err(format!(
            "the spec has {} KiB as JSON, and a {} may have {} KiB",
            bytes.div_ceil(1 << 10),
            id.kind(),
            limit >> 10
        ));
    }
    Ok(())
}

/// What can be refused before the spec is read.
fn check_outline(id: &ResourceId, spec: Place<'_>) -> Result<(), String> {
    if spec.value().is_none() {
        return Err("the key `spec` is missing".to_owned());
    } else if !is_subdomain(&id.name) {
        let name = id.name.escape_debug();
        return Err(format!("metadata.name: `{name}` is not the name of a Kubernetes resource"));
    } else if spec.key("criteria").index(MAX_CRITERIA).node.is_some() {
        return Err(format!("spec.criteria: a resource may have {MAX_CRITERIA} criteria"));
    }
    match ["name", "tenant"].map(|key| spec.key(key)).iter().find(|it| it.node.is_some()) {
        Some(key) => Err(format!("{key}: a resource takes this from its `metadata`")),
        None => Ok(()),
    }
}

fn check_tenants_paths(group: &Group) -> Result<(), String> {
    for (at, rule) in group.rules.iter().enumerate() {
        let mut paths =
            rule.named_applications().map(Application::as_str).chain([rule.filter.as_str()]);
        if paths.any(|path| path.len() > MAX_PATH || path.matches('/').count() > MAX_DEPTH) {
            return Err(format!(
                "spec.rules[{at}]: a path in a FilePolicy may have {MAX_PATH} bytes and {MAX_DEPTH} slashes"
            ));
        }
    }
    Ok(())
}

/// Gives the errors if there are any. `json` is the spec alone.
pub fn check_spec(id: &ResourceId, json: &str, origin: Origin) -> Result<CheckedSpec, Vec<String>> {
    check_node(id, Some(&node_of(id, json)?), origin, |_| {})
}

/// The same for a spec that some release has put in force.
pub fn check_accepted_spec(id: &ResourceId, json: &str) -> Result<CheckedSpec, Vec<String>> {
    check_node(id, Some(&node_of(id, json)?), Origin::Kubernetes, respell::accepted_group)
}

fn node_of(id: &ResourceId, json: &str) -> Result<Node, Vec<String>> {
    check_size(id, json.len()).map_err(|error| vec![error])?;
    let spec = serde_json::from_str::<serde_json::Value>(json);
    spec.map(Node::from).map_err(|error| vec![format!("spec: {error}")])
}

pub(super) fn check_node(
    id: &ResourceId,
    spec: Option<&Node>,
    origin: Origin,
    respell: fn(&mut GroupSpec),
) -> Result<CheckedSpec, Vec<String>> {
    let at = Place::root("spec", spec);
    check_outline(id, at).map_err(|error| vec![error])?;
    let messages =
        |problems: Vec<Problem>| Vec::from_iter(problems.into_iter().map(|it| it.message));
    let mut diagnostics =
        Diagnostics { scalars: Scalars::ByLook, names_paths: true, ..Diagnostics::default() };
    let mut groups = Groups::new(origin);
    if id.namespace.is_some() {
        groups.max_expression_bytes = NAMESPACE_EXPRESSION_BYTES;
        groups.max_extra_paths = MAX_EXTRA_PATHS;
    }
    if let Some(mut spec) = diagnostics.read(at) {
        respell(&mut spec);
        let spec = GroupSpec { name: Some(id.group_name()), tenant: id.namespace.clone(), ..spec };
        groups.define(&spec, at, WrittenAs::Spec, &mut diagnostics);
    }
    let group = match groups.take_sorted().pop() {
        Some(group) if diagnostics.errors.is_empty() => group,
        _ => return Err(messages(diagnostics.errors)),
    };
    if id.namespace.is_some() {
        check_tenants_paths(&group).map_err(|error| vec![error])?;
    }
    let mut warnings = messages(diagnostics.warnings);
    if group.rules.is_empty() && group.mode.is_none() && group.without_predefined.is_empty() {
        warnings.push("it has no rules and no mode, so it does nothing".to_owned());
    }
    Ok(CheckedSpec { group, warnings })
}
