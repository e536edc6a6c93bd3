//! Checks a label selector.

use super::{diagnostics::Diagnostics, place::Place};
use crate::{Selector, selector::check_label};

pub fn check(selector: &Selector, at: Place<'_>, diagnostics: &mut Diagnostics<'_>) {
    for (key, value) in &selector.match_labels {
        diagnostics.check(at.key("matchLabels").key(key), check_label(key, [value]));
    }
    for (index, requirement) in selector.match_expressions.iter().enumerate() {
        diagnostics.check(at.key("matchExpressions").index(index).key("key"), requirement.check());
    }
}
