//! Which files are secret: those that a `block_access` rule covers.
//!
//! A file stays secret wherever it is moved, for as long as its rule exists.

use std::{path::Path, sync::Arc};

use sensor_policy::{Behavior, Name, Plan, Rule, RuleNumber, Ruling};

use super::{needs::Needs, node::Node};

fn is_secret(rule: &&Arc<Rule>) -> bool {
    rule.behavior == Behavior::BlockAccess
}

/// The plan's `block_access` rules.
pub fn rules(plan: &Plan) -> impl Iterator<Item = RuleNumber> {
    plan.rulings().iter().map(Ruling::rule).filter(is_secret).map(|rule| rule.number)
}

/// The rule that makes a file secret by this path, or by another name of the path.
pub fn rule_at(needs: &Needs, path: &Path) -> Option<RuleNumber> {
    rule_under(&needs.plan, &needs.aliases.bindings(&needs.plan, path))
}

/// Only another `block_access` rule displaces one, so the deciding rules tell.
fn rule_under<'a, P: AsRef<Path> + 'a>(
    plan: &Plan,
    names: impl IntoIterator<Item = &'a Name<P>>,
) -> Option<RuleNumber> {
    plan.deciding(names).map(|(ruling, _)| ruling.rule()).find(is_secret).map(|rule| rule.number)
}

fn rule_of(needs: &Needs, node: &Node) -> Option<RuleNumber> {
    rule_under(&needs.plan, node.bindings.iter().map(|binding| &binding.name))
}

/// Notes it if a file has become secret by one of its names.
pub fn note(needs: &Needs, node: &mut Node) {
    if node.secret_under.is_none() {
        make_secret(node, rule_of(needs, node));
    }
}

/// `None` changes nothing.
pub fn make_secret(node: &mut Node, rule: Option<RuleNumber>) {
    if rule.is_some() && !node.is_directory() {
        node.secret_under = rule;
        node.content.copy = None;
    }
}

/// Under a new plan, a file whose rule is gone is secret only if another rule covers it.
pub fn renew(needs: &Needs, node: &mut Node) {
    let by_name = rule_of(needs, node);
    let now =
        by_name.or_else(|| node.secret_under.filter(|old| rules(&needs.plan).any(|it| it == *old)));
    // A write would give the node a copy of the details that it shares.
    if now != node.secret_under {
        node.secret_under = None;
        make_secret(node, now);
    }
}
