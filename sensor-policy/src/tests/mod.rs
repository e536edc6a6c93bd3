//! Tests of the policy model, through the text that users write.

mod callers;
mod files;
mod filters;
mod groups;
mod neuvector;
mod neuvector_names;
mod resources;
mod tenants;
mod verdicts;

use crate::*;

fn try_parse(bytes: impl Into<Vec<u8>>) -> Result<Parsed, Problems> {
    parse(&[Source { name: "p.yaml".to_owned(), bytes: bytes.into() }], Origin::File)
}

fn policy(text: &str) -> Policy {
    try_parse(text).unwrap().policy
}

/// A policy whose rules, in YAML's flow style, bind every container.
fn policy_of(rules: &[&str]) -> Policy {
    policy(&format!("{{version: 1, groups: [{{name: containers, rules: [{}]}}]}}", rules.join(",")))
}

fn web() -> Subject {
    Subject {
        name: "web-1".to_owned(),
        image: "nginx:1.27".to_owned(),
        node: "node-a".to_owned(),
        namespace: "shop".to_owned(),
        service: "web.shop".to_owned(),
        labels: [("tier", "front"), ("replicas", "3")].map(|(k, v)| (k.into(), v.into())).into(),
        ..Subject::default()
    }
}
