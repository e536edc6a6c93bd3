//! Checks a label selector.

use super::{
    diagnostics::Diagnostics,
    document::{RequirementText, SelectorText},
};
use crate::{
    Selector,
    selector::{Requirement, check_label},
};

pub fn selector(text: &SelectorText, diagnostics: &mut Diagnostics<'_>) -> Selector {
    let mut selector = Selector::default();
    for (key, value) in text.match_labels.iter().flatten() {
        diagnostics.value(value, |_| check_label(key, [&value.value]));
        selector.match_labels.insert(key.clone(), value.value.clone());
    }
    for RequirementText { key, operator, values } in text.match_expressions.iter().flatten() {
        let requirement = Requirement {
            key: key.value.clone(),
            operator: operator.clone(),
            values: values.clone().unwrap_or_default(),
        };
        diagnostics.value(key, |_| requirement.check());
        selector.match_expressions.push(requirement);
    }
    selector
}
