//! Rules by their numbers, with what each reaches now. A mistyped filter or criterion shows as a zero.

use std::{collections::HashMap, sync::Arc, time::Duration};

use axum::{Json, extract::State};
use futures_util::future::join_all;
use sensor_policy::{Behavior, Learn, Rule, RuleId, RuleNumber, Rulebook};
use serde::Serialize;
use utoipa::ToSchema;

use super::{
    Reply, Sensor, Shared,
    error::Code,
    extract::Segment,
    listing::{Listing, Paging},
    off_thread,
    rules::RuleView,
};
use crate::{
    enforcement::guard::{Guard, State as GuardState},
    reporting::health::{self, Feature},
};

/// How long a workload may take to count its files.
const COUNT_TIMEOUT: Duration = Duration::from_secs(2);

#[serde_with::skip_serializing_none]
#[derive(Clone, Default, Serialize, ToSchema)]
pub struct Reach {
    /// The running workloads that it selects.
    workloads: usize,
    /// The files that it covers and decides about in them.
    files: usize,
    /// Those of the workloads that were too busy to count their files.
    workloads_uncounted: usize,
    /// Why it is only partly in force in some of them.
    partial: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct ReachingRule {
    #[serde(flatten)]
    rule: RuleView,
    #[serde(flatten)]
    reach: Reach,
    /// The opens that it has allowed since the sensor started.
    allowed: u64,
    denied: u64,
    /// Those among the allowed that Protect would have denied.
    violations: u64,
}

/// `None` if it is too busy to say.
async fn files_of(guard: &Guard) -> Option<HashMap<RuleNumber, usize>> {
    if guard.state() == GuardState::Unguarded {
        return Some(HashMap::new());
    }
    tokio::time::timeout(COUNT_TIMEOUT, guard.file_counts()).await.ok()?.ok()
}

async fn reaches(guards: &[Arc<Guard>]) -> HashMap<RuleId, Reach> {
    let counts = join_all(guards.iter().map(|guard| files_of(guard))).await;
    let mut reaches: HashMap<_, Reach> = HashMap::new();
    for (guard, files) in guards.iter().zip(counts) {
        for rule in guard.plan().all_rulings().flat_map(|ruling| ruling.rules()) {
            let reach = reaches.entry(rule.id()).or_default();
            reach.workloads += 1;
            let gap = |feature| health::reason(feature, guard.workload.label());
            reach.partial = reach.partial.take().or_else(|| match rule.behavior {
                Behavior::BlockDrift => gap(Feature::Drift),
                _ if rule.deny_changes => gap(Feature::DenyChanges),
                _ => None,
            });
            match &files {
                Some(files) => reach.files += files.get(&rule.number).unwrap_or(&0),
                None => reach.workloads_uncounted += 1,
            }
        }
    }
    reaches
}

impl ReachingRule {
    fn of(
        sensor: &Sensor,
        rulebook: &Rulebook,
        rule: &Rule,
        reaches: &HashMap<RuleId, Reach>,
    ) -> Self {
        let counts = sensor.rule_counts.of(rule);
        Self {
            rule: RuleView::of(rulebook, rule, None),
            reach: reaches.get(&rule.id()).cloned().unwrap_or_default(),
            allowed: counts.allowed,
            denied: counts.denied,
            violations: counts.violations,
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct Rules {
    rules: Vec<ReachingRule>,
}

#[derive(Serialize, ToSchema)]
pub struct OneRule {
    rule: ReachingRule,
}

/// Every rule, the predefined ones last, with what it reaches and what it has decided
#[utoipa::path(get, path = "/v1/rule", params(Paging), responses((status = OK, body = Rules)))]
pub async fn list(State(sensor): Shared, listing: Listing) -> Reply<Rules> {
    listing.check_words::<Behavior>("behavior")?;
    listing.check_words::<Learn>("learn")?;
    let reaches = reaches(&sensor.containers.guards()).await;
    off_thread(move || {
        let rulebook = sensor.control.rulebook();
        let mut rules: Vec<_> = rulebook.policy.rules().collect();
        rules.sort_by_key(|rule| rule.is_predefined());
        let views =
            rules.into_iter().map(|rule| ReachingRule::of(&sensor, &rulebook, rule, &reaches));
        Ok(Json(Rules { rules: listing.select(views)? }))
    })
    .await
}

/// The rule of a number, which is decimal, or hexadecimal after `0x`
#[utoipa::path(get, path = "/v1/rule/{number}", responses((status = OK, body = OneRule)))]
pub async fn one(State(sensor): Shared, Segment(number): Segment) -> Reply<OneRule> {
    let number: RuleNumber = number.parse().map_err(|cause| {
        Code::BadRequest.with(format!(
            "{cause}; write the hexadecimal `fan_info` of an audit record after `0x`"
        ))
    })?;
    let rulebook = sensor.control.rulebook();
    let rule = rulebook
        .policy
        .rule(number)
        .map_err(|cause| {
            Code::BadRequest.with(format!("{cause}; /v1/rule?f_number={number} lists them"))
        })?
        .ok_or_else(|| Code::NotFound.with(format!("no rule has number {number}")))?;
    let mut guards = sensor.containers.guards();
    guards.retain(|guard| {
        guard.plan().all_rulings().flat_map(|it| it.rules()).any(|it| it.number == number)
    });
    let reaches = reaches(&guards).await;
    Ok(Json(OneRule { rule: ReachingRule::of(&sensor, &rulebook, rule, &reaches) }))
}
