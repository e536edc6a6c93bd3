//! Checks a rule and its lists of applications.

use std::collections::BTreeMap;

use super::{
    diagnostics::Diagnostics,
    document::RuleText,
    text::{Text, line},
};
use crate::policy::{Application, Filter, Group, HOST_GROUP, Rule, Technique};

pub fn rule(group: &str, text: &RuleText, diagnostics: &mut Diagnostics<'_>) -> Option<Rule> {
    let filter = diagnostics.value(&text.filter, Filter::parse);
    if let Some(warning) = filter.as_ref().and_then(Filter::why_never_guarded) {
        diagnostics.warn(line(&text.filter), warning);
    }
    let behavior = diagnostics.keyword(Some(&text.behavior));
    let recursive = diagnostics.keyword(text.recursive.as_ref()).unwrap_or(false);
    let audit = diagnostics.keyword(text.audit.as_ref()).unwrap_or(false);
    let number = text.number.as_ref().and_then(|number| diagnostics.value(number, str::parse));
    let allowed = applications(text.applications.as_deref(), diagnostics);
    let ignore_changes_by = applications(text.ignore_changes_by.as_deref(), diagnostics);

    let attack = text
        .attack
        .iter()
        .flatten()
        .filter_map(|id| diagnostics.value(id, Technique::parse))
        .collect();
    let mut applications_by_service = BTreeMap::new();
    for (service, list) in text.applications_by_service.iter().flatten() {
        if let Err(cause) = Group::check_service_name(service) {
            diagnostics.error(line(list), cause);
        }
        applications_by_service
            .insert(service.clone(), applications(Some(&list.value), diagnostics));
    }

    let plain = Rule::new(Some(group), filter?, recursive, behavior?);
    let number = number.unwrap_or(plain.number);
    let rule = Rule {
        number,
        applications: allowed,
        applications_by_service,
        audit,
        ignore_changes_by,
        attack,
        ..plain
    };
    let at = line(&text.behavior);
    if rule.behavior.blocks() && group == HOST_GROUP {
        diagnostics.error(at, "the host never blocks: `nodes` takes only `monitor_change` rules");
    } else if !rule.behavior.blocks() && audit {
        diagnostics.warn(at, "`audit` does nothing under `monitor_change`, which decides no open");
    } else if !rule.behavior.blocks() && !rule.applications.is_empty() {
        diagnostics
            .warn(at, "`applications` do nothing under `monitor_change`; see `ignore_changes_by`");
    }
    Some(rule)
}

pub fn applications(list: Option<&[Text]>, diagnostics: &mut Diagnostics<'_>) -> Vec<Application> {
    let mut applications = Vec::new();
    for text in list.unwrap_or_default() {
        let Some(application) = diagnostics.value(text, Application::parse) else { continue };
        if let Some(weakness) = application.weakness() {
            diagnostics.warn(line(text), weakness);
        }
        applications.push(application);
    }
    applications.sort();
    applications.dedup();
    applications
}
