//! Spells out, in today's keys, what was meant by text that was written for other rules.

use sensor_text::keyword::Keyword as _;

use crate::{Behavior, Filter, GroupSpec, LabelsMatch, Learn, RuleSpec, criteria};

/// The filter as it is, or else with each character but `*` as itself.
pub fn literal_if_refused(filter: &str) -> String {
    if Filter::parse(filter).is_ok() { filter.to_owned() } else { Filter::escape(filter.trim()) }
}

/// A rule from NeuVector's resources or routes. It is not recursive and learns applications, unless it
/// says otherwise, and its `**` is `*`.
pub fn neuvectors_rule(rule: &RuleSpec) -> RuleSpec {
    let behavior = rule.behavior.as_deref().map(Behavior::from_word);
    let learns = behavior != Some(Ok(Behavior::BlockDrift));
    RuleSpec {
        filter: Filter::with_single_stars(&rule.filter),
        recursive: rule.recursive.or(Some(false)),
        learn: rule.learn.clone().or(learns.then(|| Learn::Applications.word().to_owned())),
        ..rule.clone()
    }
}

/// A group whose rules are from NeuVector's resources or routes.
pub fn neuvectors_group(group: &mut GroupSpec) {
    group.rules.iter_mut().flatten().for_each(|rule| *rule = neuvectors_rule(rule));
    accepted_group(group);
}

/// A group that some release has accepted and stored. It must open whole, so what would be refused today
/// keeps the meaning that it had.
pub fn accepted_group(group: &mut GroupSpec) {
    for rule in group.rules.iter_mut().flatten() {
        rule.filter = literal_if_refused(&rule.filter);
    }
    let keys = group.criteria.iter().flatten().map(|criterion| criterion.key.trim());
    if criteria::different_labels(keys).is_some() {
        group.labels_match.get_or_insert(LabelsMatch::Any.word().to_owned());
    }
}
