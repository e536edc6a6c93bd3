//! Checks a rule, an amendment, and their lists of applications.

use std::collections::{BTreeMap, BTreeSet};

use sensor_text::keyword::Keyword as _;

use super::{diagnostics::Diagnostics, place::Place};
use crate::{
    Allowance, AllowanceSpec, Application, Behavior, Caller, CallerSpec, Filter, HOST_GROUP, Rule,
    RuleSpec, Technique, WriterSpec, group_names::check_service_name,
};

pub fn rule(
    group: &str,
    spec: &RuleSpec,
    at: Place<'_>,
    diagnostics: &mut Diagnostics<'_>,
) -> Option<Rule> {
    let filter = diagnostics.check(at.key("filter"), Filter::parse(&spec.filter));
    if let Some(warning) = filter.as_ref().and_then(Filter::why_never_guarded) {
        diagnostics.warn(at.key("filter"), warning);
    }
    if spec.behavior.is_none() {
        diagnostics.error(at, "the key `behavior` is missing");
    }
    let behavior = diagnostics.keyword(at.key("behavior"), &spec.behavior);
    let number = spec.number.as_ref().map(|number| number.to_string().parse());
    let number = number.and_then(|number| diagnostics.check(at.key("number"), number));
    let allowed = applications(at.key("applications"), spec.applications.as_deref(), diagnostics);
    let callers = callers(at.key("callers"), &spec.callers, diagnostics);
    let learn = diagnostics.keyword(at.key("learn"), &spec.learn);
    let ignore_changes_by =
        writers(at.key("ignore_changes_by"), &spec.ignore_changes_by, diagnostics);
    let attack = (at.key("attack").each(&spec.attack))
        .filter_map(|(at, id)| diagnostics.check(at, Technique::parse(id)))
        .collect();
    let by_service = at.key("applications_by_service");
    let mut applications_by_service = BTreeMap::new();
    for (service, list) in spec.applications_by_service.iter().flatten() {
        let at = by_service.key(service);
        if diagnostics.check(at, check_service_name(service)).is_some() {
            applications_by_service
                .insert(service.clone(), applications(at, Some(list), diagnostics));
        }
    }

    let plain = Rule::new(Some(group), filter?, spec.recursive, behavior?);
    let rule = Rule {
        number: number.unwrap_or(plain.number),
        applications: allowed,
        applications_by_service,
        callers,
        learn,
        deny_changes: spec.deny_changes.unwrap_or(false),
        diff: spec.diff.unwrap_or(false),
        audit: spec.audit.unwrap_or(false),
        ignore_changes_by,
        attack,
        ..plain
    };
    check_fit(&rule, spec, at, diagnostics);
    Some(rule)
}

/// Names the keys that do not fit a rule's behavior. A rule that cannot deny changes must not seem to.
fn check_fit(rule: &Rule, spec: &RuleSpec, place: Place<'_>, diagnostics: &mut Diagnostics<'_>) {
    let at = place.key("behavior");
    let behavior = rule.behavior;
    if rule.diff && behavior == Behavior::BlockAccess {
        diagnostics.error(at, "`diff` would show what `block_access` keeps secret");
    } else if rule.diff && behavior == Behavior::BlockDrift {
        diagnostics.error(at, "`diff` needs a behavior that reports changes, not `block_drift`");
    } else if rule.deny_changes && !behavior.blocks_opens() {
        let word = behavior.word();
        diagnostics.error(
            at,
            format!("`deny_changes` needs `block_access` or `block_write`, not `{word}`"),
        );
    }
    if behavior == Behavior::BlockDrift
        && (spec.learn.is_some() || !rule.ignore_changes_by.is_empty())
    {
        diagnostics.warn(at, "`block_drift` learns nothing and reports no changes, so `learn` and `ignore_changes_by` do nothing");
    }
    if behavior.blocks() && rule.group.as_deref() == Some(HOST_GROUP) {
        diagnostics.error(at, "the host never blocks: `nodes` takes only `monitor_change` rules");
    } else if behavior.blocks() {
        warn_of_interpreters(place.key("applications"), spec.applications.as_deref(), diagnostics);
        let by_service = place.key("applications_by_service");
        for (service, list) in spec.applications_by_service.iter().flatten() {
            warn_of_interpreters(by_service.key(service), Some(list), diagnostics);
        }
    } else if rule.audit {
        diagnostics.warn(at, "`audit` does nothing under `monitor_change`, which decides no open");
    } else if !rule.applications.is_empty() {
        diagnostics
            .warn(at, "`applications` do nothing under `monitor_change`; see `ignore_changes_by`");
    } else if !rule.callers.is_empty() {
        diagnostics.warn(at, "`callers` do nothing under `monitor_change`, which decides no open");
    }
}

pub fn allowance(
    spec: &AllowanceSpec,
    at: Place<'_>,
    diagnostics: &mut Diagnostics<'_>,
) -> Option<Allowance> {
    let rule = diagnostics.check(at.key("rule"), spec.rule.to_string().parse())?;
    let allowed = applications(at.key("applications"), spec.applications.as_deref(), diagnostics);
    warn_of_interpreters(at.key("applications"), spec.applications.as_deref(), diagnostics);
    Some(Allowance {
        rule,
        service: spec.service.as_deref().map(|service| service.trim().to_owned()),
        applications: allowed,
        callers: callers(at.key("callers"), &spec.callers, diagnostics),
        ignore_changes_by: writers(
            at.key("ignore_changes_by"),
            &spec.ignore_changes_by,
            diagnostics,
        ),
    })
}

fn applications(
    at: Place<'_>,
    list: Option<&[String]>,
    diagnostics: &mut Diagnostics<'_>,
) -> Vec<Application> {
    let mut applications = Vec::new();
    for (index, text) in list.unwrap_or_default().iter().enumerate() {
        let at = at.index(index);
        let Some(application) = diagnostics.check(at, Application::parse(text)) else { continue };
        if let Some(weakness) = application.weakness() {
            diagnostics.warn(at, weakness);
        }
        applications.push(application);
    }
    applications.sort();
    applications.dedup();
    applications
}

fn warn_of_interpreters(at: Place<'_>, list: Option<&[String]>, diagnostics: &mut Diagnostics<'_>) {
    for (index, text) in list.unwrap_or_default().iter().enumerate() {
        if let Ok(application) = Application::parse(text) {
            warn_of_interpreter(at.index(index), &application, diagnostics);
        }
    }
}

fn warn_of_interpreter(
    at: Place<'_>,
    application: &Application,
    diagnostics: &mut Diagnostics<'_>,
) {
    if application.is_interpreter() {
        let application = application.as_str().escape_debug();
        let narrower = format!(
            "{{application: {application}, args: [/path/of/the/script], origin: entrypoint}}"
        );
        diagnostics.warn(
            at,
            format!(
                "`{application}` runs any script for anybody; under `callers`, write {narrower}"
            ),
        );
    }
}

fn caller(at: Place<'_>, spec: &CallerSpec, diagnostics: &mut Diagnostics<'_>) -> Option<Caller> {
    let caller = diagnostics.check(at, Caller::try_from(spec))?;
    if let Some(weakness) = caller.application.weakness() {
        diagnostics.warn(at, weakness);
    }
    Some(caller)
}

fn callers(
    at: Place<'_>,
    list: &Option<Vec<CallerSpec>>,
    diagnostics: &mut Diagnostics<'_>,
) -> Vec<Caller> {
    let mut callers = BTreeSet::new();
    for (at, spec) in at.each(list) {
        let at = at.key("application");
        let Some(caller) = caller(at, spec, diagnostics) else { continue };
        if caller.is_bare() {
            warn_of_interpreter(at, &caller.application, diagnostics);
        }
        callers.insert(caller);
    }
    Vec::from_iter(callers)
}

fn writers(
    at: Place<'_>,
    list: &Option<Vec<WriterSpec>>,
    diagnostics: &mut Diagnostics<'_>,
) -> Vec<Caller> {
    let writers = at.each(list).filter_map(|(at, spec)| caller(at, &spec.into(), diagnostics));
    Vec::from_iter(BTreeSet::from_iter(writers))
}
