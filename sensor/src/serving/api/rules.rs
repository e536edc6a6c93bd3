//! How a rule is shown, and the policy as a whole.

use std::collections::{BTreeMap, BTreeSet};

use axum::{
    Json,
    extract::{RawQuery, State},
};
use sensor_policy::{
    AllowanceSpec, CallerSpec, Defaults, Origin, Policy, Rule, RuleSpec, Rulebook, check_allowance,
};
use serde::{Deserialize, Serialize};
use utoipa::{ToSchema, openapi::Object};

use super::{
    Reply, Sensor, Shared,
    editing::{editable, put},
    error::{ApiError, invalid},
    extract::Body,
    off_thread,
};
use crate::reporting::schema;

fn types() -> Object {
    schema::one_of(["user_created", "ground", "system_defined"])
}

#[serde_with::skip_serializing_none]
#[derive(Clone, Serialize, ToSchema)]
pub struct RuleView {
    /// It has every key. In a service's profile, `applications` and `callers` have what it has learned too.
    #[serde(flatten)]
    rule: RuleSpec,
    /// Absent for a predefined rule.
    group: Option<String>,
    /// What was learned under it, by service group. Entries that wait for approval are left out.
    learned: BTreeMap<String, Vec<String>>,
    /// The callers that were learned under it, by service group.
    learned_callers: BTreeMap<String, Vec<CallerSpec>>,
    predefined: bool,
    /// `user_created`, `ground` if it is from a file or a resource, or `system_defined` if predefined.
    #[schema(schema_with = types)]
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
            for caller in rulebook.learned.in_force(name, rule) {
                if caller.is_plain() {
                    learned.entry(name.to_owned()).or_default().push(caller.to_string());
                } else {
                    learned_callers.entry(name.to_owned()).or_default().push(caller.clone().into());
                }
            }
        }
        let own_callers =
            service.and_then(|it| learned_callers.get(it)).into_iter().flatten().cloned();
        let own = service.and_then(|service| learned.get(service)).into_iter().flatten().cloned();
        let mut spec = RuleSpec::of(rule, Defaults::All);
        let applications: BTreeSet<_> =
            spec.applications.into_iter().flatten().chain(own).collect();
        spec.applications = Some(applications.into_iter().collect());
        spec.callers.get_or_insert_default().extend(own_callers);
        Self {
            rule: spec,
            group: rule.group.clone(),
            learned,
            learned_callers,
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

#[derive(Deserialize, ToSchema)]
pub struct Allowances {
    allow: Vec<AllowanceSpec>,
}

/// Add applications to rules that were made over the API, as `fanward suggest --json` prints them
#[utoipa::path(post, path = "/v1/policy/allow", request_body = Allowances, responses((status = OK)))]
pub async fn allow(State(sensor): Shared, Body(request): Body<Allowances>) -> Result<(), ApiError> {
    let draft = move |_: &Sensor, rulebook: &Rulebook| {
        let mut policy = rulebook.policy.clone();
        let mut changed = BTreeSet::new();
        for (index, spec) in request.allow.iter().enumerate() {
            let allowance = check_allowance(spec, &format!("allow[{index}]")).map_err(invalid)?;
            let group = editable(policy.amended(&allowance).map_err(invalid)?)?;
            changed.insert(group.name.clone());
            policy.put(group);
        }
        changed.iter().filter_map(|name| policy.group(name)).map(|group| put(group)).collect()
    };
    sensor.edit(draft).await
}
