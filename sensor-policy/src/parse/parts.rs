//! Checks one part of a policy that comes by itself, from a request or from the store. The error is the
//! first one, and begins with the path of its value.

use std::sync::Arc;

use sensor_text::node::Node;

use super::{
    diagnostics::Diagnostics,
    files::MAX_BYTES,
    groups::{Groups, WrittenAs},
    place::Place,
    respell, rules,
};
use crate::{Allowance, AllowanceSpec, Group, GroupSpec, Origin, Rule, RuleSpec};

fn checked<T>(check: impl FnOnce(&mut Diagnostics<'_>) -> Option<T>) -> Result<T, String> {
    let mut diagnostics = Diagnostics { names_paths: true, ..Diagnostics::default() };
    let part = check(&mut diagnostics);
    match diagnostics.errors.into_iter().next() {
        Some(error) => Err(error.message),
        None => part.ok_or_else(|| "it is empty".to_owned()),
    }
}

/// `path` is where the request has the rule.
pub fn check_rule(group: &str, spec: &RuleSpec, path: &str) -> Result<Rule, String> {
    checked(|diagnostics| rules::rule(group, spec, Place::root(path, None), diagnostics))
}

pub fn check_allowance(spec: &AllowanceSpec, path: &str) -> Result<Allowance, String> {
    checked(|diagnostics| rules::allowance(spec, Place::root(path, None), diagnostics))
}

/// Reads a group that was made over the API, as the store has it.
pub fn group_from_json(json: &str) -> Result<Arc<Group>, String> {
    if json.len() > MAX_BYTES {
        return Err(format!("the group is larger than {} MiB", MAX_BYTES >> 20));
    }
    let json: serde_json::Value = serde_json::from_str(json).map_err(|error| error.to_string())?;
    let node = Node::from(json);
    let at = Place::root("group", Some(&node));
    checked(|diagnostics| {
        let mut spec: GroupSpec = diagnostics.read(at)?;
        respell::neuvectors_group(&mut spec);
        let mut groups = Groups::new(Origin::Api);
        groups.define(&spec, at, WrittenAs::Group, diagnostics);
        groups.take_sorted().pop()
    })
}
