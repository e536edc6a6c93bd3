//! How a rule is shown, and the policy as a whole.

use std::collections::{BTreeMap, BTreeSet};

use axum::{
    Json,
    extract::{RawQuery, State},
};
use sensor_policy::{Allowance, Application, Caller, CallerSpec, Origin, Policy, Rule, Rulebook};
use sensor_text::keyword::Keyword as _;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    Reply, Sensor, Shared,
    editing::{editable, put},
    error::{ApiError, invalid},
    extract::Body,
    off_thread,
};

#[serde_with::skip_serializing_none]
#[derive(Clone, Serialize, ToSchema)]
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
    #[schema(value_type = BTreeMap<String, Vec<String>>)]
    applications_by_service: BTreeMap<String, Vec<Application>>,
    /// In a service's profile, those that it has learned too.
    callers: Vec<CallerSpec>,
    /// The callers that were learned under it, by service group.
    learned_callers: BTreeMap<String, Vec<CallerSpec>>,
    /// `applications`, `callers` or `nothing`.
    learn: &'static str,
    deny_changes: bool,
    diff: bool,
    audit: bool,
    ignore_changes_by: Vec<String>,
    attack: Vec<String>,
    predefined: bool,
    /// `user_created`, `ground` if it is from a file or a resource, or `system_defined` if predefined.
    cfg_type: Option<&'static str>,
    /// Why its filter can never be guarded.
    warning: Option<String>,
}

impl RuleView {
    pub fn of(rulebook: &Rulebook, rule: &Rule, service: Option<&str>) -> Self {
        let services = service.map_or_else(|| rulebook.learned.services().collect(), |it| vec![it]);
        let mut learned: BTreeMap<_, Vec<_>> = BTreeMap::new();
        let mut learned_callers: BTreeMap<_, Vec<CallerSpec>> = BTreeMap::new();
        for name in services {
            for caller in rulebook.learned.of(name, rule) {
                if caller.is_bare() {
                    learned.entry(name.to_owned()).or_default().push(caller.to_string());
                } else {
                    learned_callers.entry(name.to_owned()).or_default().push(caller.clone().into());
                }
            }
        }
        let own_callers =
            service.and_then(|it| learned_callers.get(it)).into_iter().flatten().cloned();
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
            callers: rule.callers.iter().cloned().map(Into::into).chain(own_callers).collect(),
            learned_callers,
            learn: rule.learn.word(),
            deny_changes: rule.deny_changes,
            diff: rule.diff,
            audit: rule.audit,
            ignore_changes_by: rule.ignore_changes_by.iter().map(Application::to_string).collect(),
            attack: rule.attack.iter().map(ToString::to_string).collect(),
            predefined: rule.is_predefined(),
            warning: rule.filter.why_never_guarded(),
            cfg_type: match &rule.group {
                Some(name) => rulebook.policy.group(name).map(|group| match group.origin {
                    Origin::File | Origin::Kubernetes => "ground",
                    Origin::Api => "user_created",
                }),
                None => Some("system_defined"),
            },
        }
    }
}

/// The policy in force, with all that was learned, in the format of policy files
#[utoipa::path(get, path = "/v1/policy/export", params(("without_learned" = Option<String>, Query, description = "With any value: leave out what was learned")), responses((status = OK, body = Object)))]
pub async fn export(State(sensor): Shared, RawQuery(query): RawQuery) -> Reply<Policy> {
    let query = query.unwrap_or_default();
    let is_bare = form_urlencoded::parse(query.as_bytes()).any(|(key, _)| key == "without_learned");
    off_thread(move || {
        let rulebook = sensor.control.rulebook();
        Ok(Json(if is_bare { rulebook.policy.clone() } else { rulebook.export() }))
    })
    .await
}

pub fn applications(list: &[String]) -> Result<Vec<Application>, ApiError> {
    list.iter().map(|text| Application::parse(text)).collect::<Result<_, _>>().map_err(invalid)
}

pub fn callers(list: &[CallerSpec]) -> Result<Vec<Caller>, ApiError> {
    list.iter().map(Caller::try_from).collect::<Result<_, _>>().map_err(invalid)
}

#[derive(Deserialize, ToSchema)]
pub struct Allowances {
    allow: Vec<AllowanceConfig>,
}

#[derive(Deserialize, ToSchema)]
pub struct AllowanceConfig {
    /// The rule's number.
    rule: u32,
    /// The one service group that it holds in.
    service: Option<String>,
    #[serde(default)]
    applications: Vec<String>,
    #[serde(default)]
    callers: Vec<CallerSpec>,
    /// These hold in every service.
    #[serde(default)]
    ignore_changes_by: Vec<String>,
}

/// Add applications to rules that were made over the API, as `fanward suggest --json` prints them
#[utoipa::path(post, path = "/v1/policy/allow", request_body = Allowances, responses((status = OK)))]
pub async fn allow(State(sensor): Shared, Body(request): Body<Allowances>) -> Result<(), ApiError> {
    let draft = move |_: &Sensor, rulebook: &Rulebook| {
        let mut policy = rulebook.policy.clone();
        let mut changed = BTreeSet::new();
        for config in &request.allow {
            let rule = config.rule.to_string().parse().map_err(invalid)?;
            let allowance = Allowance {
                rule,
                service: config.service.clone(),
                applications: applications(&config.applications)?,
                callers: callers(&config.callers)?,
                ignore_changes_by: applications(&config.ignore_changes_by)?,
            };
            let group = editable(policy.amended(&allowance).map_err(invalid)?)?;
            changed.insert(group.name.clone());
            policy.put(group);
        }
        changed.iter().filter_map(|name| policy.group(name)).map(|group| put(group)).collect()
    };
    sensor.edit(draft).await
}
