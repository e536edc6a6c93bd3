//! Tests of the policy model, through the text that users write.

mod callers;
mod files;
mod filters;
mod groups;
mod learning;
mod neuvector;
mod neuvector_names;
mod overlap;
mod resources;
mod tenants;
mod verdicts;

use std::sync::Arc;

use proptest::prelude::*;
use serde_json::{Value, json};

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

fn first_ruling<'p>(plan: &'p Plan, path: &str) -> &'p Ruling {
    plan.rulings_of(&Name::new(Layer::Base, path)).next().unwrap()
}

/// The verdict on an open, and the rule that answers for it.
fn decide(plan: &Plan, path: &str, opener: &str, access: Access) -> (Verdict, Option<Arc<Rule>>) {
    let rulings = plan.layers.iter().flat_map(|layer| plan.rulings_of(&Name::new(*layer, path)));
    let judgements = rulings
        .map(|ruling| ruling.judge(plan.mode, |it| it.application.as_str() == opener, || access));
    let strictest = judgements.max_by_key(Judgement::weight);
    strictest.map_or((Verdict::Allow, None), |it| (it.verdict, Some(Arc::clone(it.rule))))
}

fn rules() -> impl Strategy<Value = Vec<Value>> {
    let filter = prop::sample::select(vec!["/s/", "/s/key", "/s/k*", "/*", "/s/sub/"]);
    let behavior = prop::sample::select(vec!["monitor_change", "block_write", "block_access"]);
    let listed = prop::sample::subsequence(vec!["/a", "/b"], 0..=2);
    let rules = prop::collection::btree_map(
        (filter, any::<bool>(), behavior),
        (listed, any::<bool>()),
        0..5,
    );
    rules.prop_map(|rules| {
        let rule = |((filter, recursive, behavior), (listed, audit))| {
            json!({"filter": filter, "recursive": recursive, "behavior": behavior, "applications": listed, "audit": audit})
        };
        rules.into_iter().map(rule).collect()
    })
}
