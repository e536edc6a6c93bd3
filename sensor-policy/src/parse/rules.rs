//! Checks a rule and its lists of applications.

use std::collections::BTreeMap;

use super::{
    diagnostics::Diagnostics,
    document::{CallerText, RuleText},
    text::{Text, line},
};
use crate::{
    Application, Behavior, Caller, CallerSpec, Filter, HOST_GROUP, Rule, Technique,
    group_names::check_service_name,
};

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
    let callers = callers(text.callers.as_deref(), diagnostics);
    let learn = diagnostics.keyword(text.learn.as_ref()).unwrap_or_default();
    let deny_changes = diagnostics.keyword(text.deny_changes.as_ref()).unwrap_or(false);
    let diff = diagnostics.keyword(text.diff.as_ref()).unwrap_or(false);
    let ignore_changes_by = applications(text.ignore_changes_by.as_deref(), diagnostics);

    let attack = text
        .attack
        .iter()
        .flatten()
        .filter_map(|id| diagnostics.value(id, Technique::parse))
        .collect();
    let mut applications_by_service = BTreeMap::new();
    for (service, list) in text.applications_by_service.iter().flatten() {
        if let Err(cause) = check_service_name(service) {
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
        callers,
        learn,
        deny_changes,
        diff,
        audit,
        ignore_changes_by,
        attack,
        ..plain
    };
    let at = line(&text.behavior);
    if let Err(cause) = rule.check_keys() {
        diagnostics.error(at, cause);
    }
    if rule.behavior == Behavior::BlockDrift
        && (text.learn.is_some() || !rule.ignore_changes_by.is_empty())
    {
        diagnostics.warn(at, "`block_drift` learns nothing and reports no changes, so `learn` and `ignore_changes_by` do nothing");
    }
    if rule.behavior.blocks() && group == HOST_GROUP {
        diagnostics.error(at, "the host never blocks: `nodes` takes only `monitor_change` rules");
    } else if !rule.behavior.blocks() && audit {
        diagnostics.warn(at, "`audit` does nothing under `monitor_change`, which decides no open");
    } else if !rule.behavior.blocks() && !rule.applications.is_empty() {
        diagnostics
            .warn(at, "`applications` do nothing under `monitor_change`; see `ignore_changes_by`");
    } else if !rule.behavior.blocks() && !rule.callers.is_empty() {
        diagnostics.warn(at, "`callers` do nothing under `monitor_change`, which decides no open");
    } else if rule.behavior.blocks() {
        let by_service = text.applications_by_service.iter().flatten().map(|(_, it)| &it.value);
        for list in text.applications.iter().chain(by_service) {
            warn_of_interpreters(Some(list), diagnostics);
        }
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

pub fn warn_of_interpreters(list: Option<&[Text]>, diagnostics: &mut Diagnostics<'_>) {
    for text in list.unwrap_or_default() {
        if let Some(application) =
            Application::parse(&text.value).ok().filter(Application::is_interpreter)
        {
            let application = application.as_str().escape_debug();
            let narrower = format!(
                "{{application: {application}, args: [/path/of/the/script], origin: entrypoint}}"
            );
            diagnostics.warn(
                line(text),
                format!(
                    "`{application}` runs any script for anybody; under `callers`, write {narrower}"
                ),
            );
        }
    }
}

pub fn callers(list: Option<&[CallerText]>, diagnostics: &mut Diagnostics<'_>) -> Vec<Caller> {
    let mut callers = Vec::new();
    for text in list.unwrap_or_default() {
        let uid = |uid: &String| {
            uid.trim().parse().map_err(|_| {
                format!("`{}` is not a user's id: write its number", uid.escape_debug())
            })
        };
        let read = |application: &str| {
            Caller::try_from(&CallerSpec {
                application: application.to_owned(),
                args: text.args.clone(),
                origin: text.origin.clone(),
                uid: text.uid.as_ref().map(uid).transpose()?,
                started_within: text.started_within.clone(),
                service: text.service.clone(),
            })
        };
        let Some(caller) = diagnostics.value(&text.application, read) else { continue };
        if let Some(weakness) = caller.application.weakness() {
            diagnostics.warn(line(&text.application), weakness);
        }
        if caller.is_bare() {
            warn_of_interpreters(Some(std::slice::from_ref(&text.application)), diagnostics);
        }
        callers.push(caller);
    }
    callers.sort();
    callers.dedup();
    callers
}
