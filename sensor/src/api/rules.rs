//! How a rule is shown, and the policy as a whole.

use std::collections::{BTreeMap, BTreeSet};

use axum::{Json, extract::State};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    Reply, Sensor, Shared,
    editing::{editable, put},
    error::{ApiError, invalid},
    extract::Body,
    off_thread,
};
use crate::policy::{Allowance, Application, Keyword as _, Origin, Policy, Rule, Rulebook};

#[serde_with::skip_serializing_none]
#[derive(Serialize, ToSchema)]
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
    audit: bool,
    ignore_changes_by: Vec<String>,
    attack: Vec<String>,
    predefined: bool,
    #[schema(value_type = Option<String>)]
    cfg_type: Option<Origin>,
    /// Why its filter can never be guarded.
    warning: Option<String>,
}

impl RuleView {
    pub fn of(rulebook: &Rulebook, rule: &Rule, service: Option<&str>) -> Self {
        let services = service.map_or_else(|| rulebook.learned.services().collect(), |it| vec![it]);
        let taught = |name: &str| {
            rulebook.learned.of(name, rule).map(Application::to_string).collect::<Vec<_>>()
        };
        let mut learned: BTreeMap<_, _> =
            services.into_iter().map(|name| (name.to_owned(), taught(name))).collect();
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
            attack: rule.attack.iter().map(ToString::to_string).collect(),
            predefined: rule.is_predefined(),
            warning: rule.filter.why_never_guarded(),
            cfg_type: rule
                .group
                .as_ref()
                .and_then(|name| rulebook.policy.group(name))
                .map(|group| group.origin),
        }
    }
}

/// The policy in force, with all that was learned, in the format of policy files
#[utoipa::path(get, path = "/v1/policy/export", responses((status = OK, body = Object)))]
pub async fn export(State(sensor): Shared) -> Reply<Policy> {
    off_thread(move || Ok(Json(sensor.control.rulebook().export()))).await
}

pub fn applications(list: &[String]) -> Result<Vec<Application>, ApiError> {
    list.iter().map(|text| Application::parse(text)).collect::<Result<_, _>>().map_err(invalid)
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
    applications: Vec<String>,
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
            };
            let group = editable(policy.amended(&allowance).map_err(invalid)?)?;
            changed.insert(group.name.clone());
            policy.put(group);
        }
        changed.iter().filter_map(|name| policy.group(name)).map(|group| put(group)).collect()
    };
    sensor.edit(draft).await
}
