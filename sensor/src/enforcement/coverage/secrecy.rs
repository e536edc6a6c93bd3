//! Which files are secret: those that a `block_access` rule covers, whether that rule decides or not.
//!
//! A file stays secret wherever it is moved, for as long as its rule exists.

use std::{path::Path, sync::Arc};

use sensor_policy::{Behavior, Plan, Rule, RuleNumber};

use super::{needs::Needs, node::Node};

fn rules(plan: &Plan) -> impl Iterator<Item = &Arc<Rule>> {
    let all = plan.rulings().iter().map(|ruling| ruling.rule());
    all.filter(|rule| rule.behavior == Behavior::BlockAccess)
}

/// The `block_access` rule of this number, if the plan has it.
pub fn rule_numbered(plan: &Plan, number: u32) -> Option<RuleNumber> {
    rules(plan).map(|rule| rule.number).find(|it| it.get() == number)
}

/// The rule that makes a file secret by this path, or by another name of the path.
pub fn rule_at(needs: &Needs, path: &Path) -> Option<RuleNumber> {
    let names = needs.aliases.all_names(&needs.plan, path);
    let covers = |rule: &&Arc<Rule>| names.iter().any(|it| rule.filter.matches(it, rule.recursive));
    rules(&needs.plan).find(covers).map(|rule| rule.number)
}

/// Notes it if a file has become secret by one of its paths or names.
pub fn note(needs: &Needs, node: &mut Node) {
    let plan = &needs.plan;
    if node.secret_under.is_some() || rules(plan).next().is_none() {
        return;
    }
    let names = node.bindings.iter().map(|binding| &binding.name);
    // Any custom rule would decide before a predefined one. This spares the thousands of programs.
    if plan.deciding(names.clone()).all(|(ruling, _)| ruling.rule().is_predefined()) {
        return;
    }
    let found = names.map(|name| &name.path).chain(&node.paths).find_map(|it| rule_at(needs, it));
    make_secret(node, found);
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
    if node.secret_under.is_some_and(|it| rule_numbered(&needs.plan, it.get()).is_none()) {
        node.secret_under = None;
    }
    note(needs, node);
}
