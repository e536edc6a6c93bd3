//! Checks the `spec` of a `FilePolicy` or `ClusterFilePolicy`, be it from a file or from the API server.
//!
//! A spec is read as the group that it stands for. It has no lines of its own, so it is printed with
//! one value on each, and a problem's line is turned into that value's path.

use std::sync::Arc;

use serde_json::Value;

use super::{
    diagnostics::Diagnostics,
    document::{self, GroupText},
    groups::{Groups, WrittenAs},
};
use crate::{
    Application, Group, Origin, Problem,
    admission::NAMESPACE_EXPRESSION_BYTES,
    selector::is_subdomain,
    spec::{PolicySpec, ResourceId},
};

/// The largest specs as JSON. The status repeats the spec, and etcd takes 1.5 MiB.
const MAX_NAMESPACED_BYTES: usize = 64 << 10;
const MAX_CLUSTER_BYTES: usize = 512 << 10;
const MAX_CRITERIA: usize = 64;
/// The longest and the deepest of a tenant's paths. Each selected container's plan has an entry for
/// every directory above a filter.
const MAX_PATH: usize = 256;
const MAX_DEPTH: usize = 16;

pub struct CheckedSpec {
    pub group: Arc<Group>,
    pub warnings: Vec<String>,
}

/// Whether a spec of this many bytes is worth reading.
fn check_size(id: &ResourceId, bytes: usize) -> Result<(), String> {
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

/// Adds the path of each line that `value` takes when it is printed.
fn paths_by_line(value: &Value, path: String, paths: &mut Vec<String>) {
    let members: Vec<_> = match value {
        Value::Array(list) => {
            list.iter().enumerate().map(|(at, it)| (format!("{path}[{at}]"), it)).collect()
        }
        Value::Object(map) => {
            map.iter().map(|(key, it)| (format!("{path}.{}", key.escape_debug()), it)).collect()
        }
        _ => Vec::new(),
    };
    let has_closing_line = !members.is_empty();
    paths.push(path.clone());
    members.into_iter().for_each(|(path, member)| paths_by_line(member, path, paths));
    paths.extend(has_closing_line.then_some(path));
}

/// The spec with the keys that the resource's metadata stands for.
fn as_group(id: &ResourceId, spec: &Value) -> Result<Value, String> {
    let mut group = spec.as_object().ok_or("the key `spec` is missing")?.clone();
    if !is_subdomain(&id.name) {
        let name = id.name.escape_debug();
        return Err(format!("metadata.name: `{name}` is not the name of a Kubernetes resource"));
    } else if spec["criteria"].as_array().is_some_and(|list| list.len() > MAX_CRITERIA) {
        return Err(format!("spec.criteria: a resource may have {MAX_CRITERIA} criteria"));
    }
    for (key, value) in [("name", Some(id.group_name())), ("tenant", id.namespace.clone())] {
        if group.insert(key.to_owned(), value.into()).is_some() {
            return Err(format!("spec.{key}: a resource takes this from its `metadata`"));
        }
    }
    Ok(group.into())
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
    check_size(id, json.len()).map_err(|error| vec![error])?;
    let spec: Value = serde_json::from_str(json).map_err(|error| vec![format!("spec: {error}")])?;
    let written = as_group(id, &spec).map_err(|error| vec![error])?;
    let located = |problems: Vec<Problem>| {
        let mut paths = Vec::new();
        if !problems.is_empty() {
            paths_by_line(&written, "spec".to_owned(), &mut paths);
        }
        let locate = |Problem { line, message, .. }| match line
            .and_then(|line| paths.get((line as usize).checked_sub(1)?))
        {
            Some(path) if !["spec.name", "spec.tenant"].contains(&path.as_str()) => {
                format!("{path}: {message}")
            }
            _ => message,
        };
        problems.into_iter().map(locate).collect::<Vec<_>>()
    };

    let texts = document::read::<GroupText>("", format!("{written:#}").as_bytes());
    let mut diagnostics = Diagnostics::default();
    let mut groups = Groups::new(origin);
    if id.namespace.is_some() {
        groups.max_expression_bytes = NAMESPACE_EXPRESSION_BYTES;
    }
    for text in texts.map_err(|problem| located(vec![problem]))? {
        groups.define(&text, WrittenAs::Spec, &mut diagnostics);
    }
    let group = groups.take_sorted().pop().filter(|_| diagnostics.errors.is_empty());
    let group = group.ok_or_else(|| located(diagnostics.errors))?;
    // A policy file may write `value: 3` or `recursive: "yes"`, but the API server refuses those.
    serde_path_to_error::deserialize::<_, PolicySpec>(&spec)
        .map_err(|error| vec![format!("spec.{}: {}", error.path(), error.inner())])?;
    if id.namespace.is_some() {
        check_tenants_paths(&group).map_err(|error| vec![error])?;
    }
    let mut warnings = located(diagnostics.warnings);
    if group.rules.is_empty() && group.mode.is_none() && group.without_predefined.is_empty() {
        warnings.push("it has no rules and no mode, so it does nothing".to_owned());
    }
    Ok(CheckedSpec { group, warnings })
}
