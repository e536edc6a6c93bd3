//! The rules of each group, with what was learned under them.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use axum::{
    Json,
    extract::{RawQuery, State},
};
use serde::{Deserialize, Serialize};

use super::{
    Reply, Shared,
    error::{ApiError, Body, Code, Segment},
    services::{Config, put},
};
use crate::{
    policy::{
        Application, Behavior, Filter, Group, HOST_GROUP, Keyword as _, Origin, Policy, Rule,
        RuleNumber, Rulebook, SERVICE_PREFIX, Topic, predefined_rules,
    },
    store::Edit,
};

#[serde_with::skip_serializing_none]
#[derive(Serialize)]
pub struct RuleView {
    number: u32,
    /// Absent for a predefined rule.
    group: Option<String>,
    filter: String,
    recursive: bool,
    behavior: &'static str,
    /// In a service's profile, those that it has learned too.
    applications: BTreeSet<String>,
    /// What was learned under it, by service group.
    learned: BTreeMap<String, Vec<String>>,
    applications_by_service: BTreeMap<String, Vec<Application>>,
    audit: bool,
    ignore_changes_by: Vec<String>,
    predefined: bool,
    cfg_type: Option<Origin>,
}

impl RuleView {
    pub fn of(rulebook: &Rulebook, rule: &Rule, service: Option<&str>) -> Self {
        let services = rulebook
            .learned
            .services()
            .filter(|name| service.is_none_or(|service| service == *name));
        let taught = |name: &str| {
            rulebook.learned.of(name, rule).map(Application::to_string).collect::<Vec<_>>()
        };
        let mut learned: BTreeMap<_, _> =
            services.map(|name| (name.to_owned(), taught(name))).collect();
        learned.retain(|_, applications| !applications.is_empty());
        let own = service.and_then(|service| learned.get(service)).into_iter().flatten().cloned();
        Self {
            number: rule.number.get(),
            group: rule.group.clone(),
            filter: rule.filter.to_string(),
            recursive: rule.recursive,
            behavior: rule.behavior.word(),
            applications: rule.applications.iter().map(Application::to_string).chain(own).collect(),
            learned,
            applications_by_service: rule.applications_by_service.clone(),
            audit: rule.audit,
            ignore_changes_by: rule.ignore_changes_by.iter().map(Application::to_string).collect(),
            predefined: rule.is_predefined(),
            cfg_type: rule
                .group
                .as_ref()
                .and_then(|name| rulebook.policy.group(name))
                .map(|group| group.origin),
        }
    }
}

#[derive(Serialize)]
pub struct OneRule {
    rule: RuleView,
}

pub async fn rule(State(sensor): Shared, Segment(number): Segment) -> Reply<OneRule> {
    let number: RuleNumber = number.parse().map_err(|cause| {
        Code::BadRequest.with(format!(
            "{cause}; write the hexadecimal `fan_info` of an audit record after `0x`"
        ))
    })?;
    let rulebook = sensor.control.rulebook();
    let rule = rulebook
        .policy
        .rule(number)
        .ok_or_else(|| Code::NotFound.with(format!("no rule has number {number}")))?;
    Ok(Json(OneRule { rule: RuleView::of(&rulebook, rule, None) }))
}

#[derive(Serialize)]
pub struct Profile {
    group: String,
    filters: Vec<RuleView>,
}

/// The predefined rules that a group holds.
fn predefined_in(group: &Group) -> impl Iterator<Item = &'static Arc<Rule>> {
    let holds = group.name == HOST_GROUP || group.name.starts_with(SERVICE_PREFIX);
    predefined_rules()
        .iter()
        .filter(move |rule| holds && !group.without_predefined.contains(&rule.filter))
}

/// The rules of other groups that a service has taught.
fn inherited<'a>(rulebook: &'a Rulebook, group: &'a Group) -> impl Iterator<Item = &'a Arc<Rule>> {
    rulebook.taught_by(&group.name).filter(|rule| rule.group.as_ref() != Some(&group.name))
}

fn profile(rulebook: &Rulebook, group: &Group, query: Option<&str>) -> Profile {
    let service = Some(group.name.as_str()).filter(|name| name.starts_with(SERVICE_PREFIX));
    let view = |rule: &Arc<Rule>| RuleView::of(rulebook, rule, service);
    let filters = if query.is_some_and(|query| {
        query.split('&').any(|pair| pair.split('=').next() == Some("predefined"))
    }) {
        predefined_in(group).map(view).collect()
    } else {
        group.rules.iter().chain(inherited(rulebook, group)).map(view).collect()
    };
    Profile { group: group.name.clone(), filters }
}

#[derive(Serialize)]
pub struct Profiles {
    profiles: Vec<Profile>,
}

#[derive(Serialize)]
pub struct OneProfile {
    profile: Profile,
}

pub async fn list(State(sensor): Shared, RawQuery(query): RawQuery) -> Json<Profiles> {
    let rulebook = sensor.control.rulebook();
    let groups = sensor
        .group_names(&rulebook)
        .into_iter()
        .filter_map(|name| sensor.group(&rulebook, &name).ok());
    Json(Profiles {
        profiles: groups.map(|group| profile(&rulebook, &group, query.as_deref())).collect(),
    })
}

pub async fn one(
    State(sensor): Shared,
    Segment(name): Segment,
    RawQuery(query): RawQuery,
) -> Reply<OneProfile> {
    let rulebook = sensor.control.rulebook();
    Ok(Json(OneProfile {
        profile: profile(&rulebook, &sensor.group(&rulebook, &name)?, query.as_deref()),
    }))
}

pub async fn export(State(sensor): Shared) -> Json<Policy> {
    Json(sensor.control.rulebook().export())
}

#[derive(Deserialize)]
pub struct FilterConfig {
    filter: String,
    recursive: Option<bool>,
    behavior: Option<String>,
    applications: Option<Vec<String>>,
    audit: Option<bool>,
    ignore_changes_by: Option<Vec<String>>,
}

#[derive(Deserialize)]
pub struct ProfileConfig {
    delete_filters: Option<Vec<FilterConfig>>,
    add_filters: Option<Vec<FilterConfig>>,
    update_filters: Option<Vec<FilterConfig>>,
}

impl FilterConfig {
    fn filter(&self) -> Result<Filter, ApiError> {
        Filter::parse(&self.filter).map_err(|cause| {
            Code::BadRequest.with(format!("Unsupported filter: {} ({cause})", self.filter))
        })
    }

    fn rule(&self, group: &str) -> Result<Arc<Rule>, ApiError> {
        let behavior =
            Behavior::from_word(self.behavior.as_deref().unwrap_or_default()).map_err(|cause| {
                Code::BadRequest.with(format!("Invalid File access option ({cause})"))
            })?;
        let applications = |list: &Option<Vec<String>>| {
            let parsed = list.iter().flatten().map(|text| Application::parse(text));
            parsed.collect::<Result<_, _>>().map_err(|cause| Code::BadRequest.with(cause))
        };
        Ok(Arc::new(Rule {
            applications: applications(&self.applications)?,
            ignore_changes_by: applications(&self.ignore_changes_by)?,
            audit: self.audit.unwrap_or(false),
            ..Rule::new(Some(group), self.filter()?, self.recursive.unwrap_or(false), behavior)
        }))
    }
}

impl ProfileConfig {
    /// Deletes, then adds, then updates. A delete or an update also ends what this group had
    /// learned under the filter: the reply to a GET lists it, and the update says what stays.
    fn edits(&self, rulebook: &Rulebook, mut group: Group) -> Result<Vec<Edit>, ApiError> {
        let (name, mut edits) = (group.name.clone(), Vec::new());
        let is = |rule: &Rule, filter: &Filter| rule.filter.canonical() == filter.canonical();
        let mut remove = |group: &mut Group, filter: &Filter| {
            let taught = rulebook.taught_by(&name).filter(|rule| is(rule, filter));
            let (forgotten, own) = (edits.len(), group.rules.len());
            edits.extend(taught.map(|rule| Edit::Forget(Topic::new(&name, rule))));
            group.rules.retain(|rule| !is(rule, filter));
            edits.len() > forgotten || group.rules.len() < own
        };
        for config in self.delete_filters.iter().flatten() {
            let filter = config.filter()?;
            if !remove(&mut group, &filter) {
                let predefined = predefined_in(&group).find(|rule| is(rule, &filter));
                group.without_predefined.extend(predefined.map(|rule| rule.filter.clone()));
            }
        }
        for config in self.add_filters.iter().flatten() {
            let rule = config.rule(&name)?;
            if group.rules.iter().any(|known| is(known, &rule.filter)) {
                return Err(Code::BadRequest.with(format!("duplicate filter: {}", config.filter)));
            }
            group.rules.push(rule);
        }
        for config in self.update_filters.iter().flatten() {
            let rule = config.rule(&name)?;
            if remove(&mut group, &rule.filter) {
                group.rules.push(rule);
            }
        }
        edits.push(put(&group)?);
        Ok(edits)
    }
}

pub async fn change(
    State(sensor): Shared,
    Segment(name): Segment,
    Body(Config { config }): Body<Config<ProfileConfig>>,
) -> Result<(), ApiError> {
    if [&config.delete_filters, &config.add_filters, &config.update_filters]
        .iter()
        .all(|list| list.is_none())
    {
        return Err(Code::BadRequest.with("give add_filters, update_filters or delete_filters"));
    }
    let control = Arc::clone(&sensor.control);
    control
        .edit(move |rulebook| config.edits(rulebook, sensor.group_to_edit(rulebook, &name)?))
        .await
}
