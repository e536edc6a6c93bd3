//! What Discover has learned, entry by entry.

use std::collections::HashMap;

use axum::{Json, extract::State};
use sensor_policy::{Approval, CallerSpec, LearnedEntry, Rulebook, Topic};
use sensor_store::Edit;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    Reply, Sensor, Shared,
    error::{ApiError, Code},
    extract::Segment,
    listing::{Listing, Paging},
    off_thread,
};
use crate::{enforcement::learning::outbox::Revision, sources::control::View};

/// An undated entry has none of the keys from `learned_at` on.
#[serde_with::skip_serializing_none]
#[derive(Serialize, Deserialize, ToSchema)]
pub struct LearnedView {
    /// It is the same on every node.
    pub id: String,
    pub service_group: String,
    pub rule_group: String,
    pub rule_filter: String,
    /// Absent if the entry allows nothing, because its rule is gone or has another `learn` now.
    pub rule_number: Option<u32>,
    pub caller: CallerSpec,
    /// `learned` counts for the containers that go to Protect later. `waiting` was learned while the service
    /// had a container in Protect, and opens none of those. `approved` counts everywhere.
    pub state: Approval,
    pub learned_at: Option<String>,
    pub host_name: Option<String>,
    /// The container that has taught it, after its pod if it has one.
    pub workload_name: Option<String>,
    pub workload_id: Option<String>,
}

fn views(sensor: &Sensor, rulebook: &Rulebook) -> Vec<LearnedView> {
    let mut rules = HashMap::<_, Vec<_>>::new();
    for rule in rulebook.policy.rules() {
        Topic::all_of("", rule).for_each(|topic| rules.entry(topic).or_default().push(rule));
    }
    let view = |entry: LearnedEntry| {
        let id = entry.id();
        let LearnedEntry { topic, caller, teaching } = entry;
        let of_topic = rules.get(&Topic { service_group: String::new(), ..topic.clone() });
        let mut of_topic = of_topic.into_iter().flatten();
        let rule = of_topic.find(|rule| rule.accepts_learned(&caller, teaching.as_ref()));
        let state = match &teaching {
            Some(it) if it.waits(sensor.protected.since(&topic.service_group)) => Approval::Waiting,
            Some(it) => it.state,
            None => Approval::Approved,
        };
        LearnedView {
            id,
            service_group: topic.service_group,
            rule_group: topic.rule_group,
            rule_filter: rule.map_or(topic.filter, |rule| rule.filter.to_string()),
            rule_number: rule.map(|rule| rule.number.get()),
            caller: caller.into(),
            state,
            learned_at: teaching.as_ref().map(|it| format!("{:.3}", it.at)),
            host_name: teaching.as_ref().map(|it| it.node.clone()),
            workload_name: teaching.as_ref().map(|it| it.workload.clone()),
            workload_id: teaching.map(|it| it.workload_id),
        }
    };
    rulebook.learned.entries().map(view).collect()
}

#[derive(Serialize, ToSchema)]
pub struct LearnedViews {
    learned: Vec<LearnedView>,
}

/// Every learned entry, with when and where it was learned
#[utoipa::path(get, path = "/v1/learned", params(Paging), responses((status = OK, body = LearnedViews)))]
pub async fn list(State(sensor): Shared, listing: Listing) -> Reply<LearnedViews> {
    off_thread(move || {
        let views = views(&sensor, &sensor.control.rulebook());
        Ok(Json(LearnedViews { learned: listing.select(views)? }))
    })
    .await
}

/// An entry may be in the store, in the cluster, or in both.
async fn revise(sensor: Shared, id: String, revision: Revision) -> Result<(), ApiError> {
    let view = sensor.control.view();
    let entry = off_thread(move || {
        let entry = view.rulebook.learned.entries().find(|entry| entry.id() == id.trim());
        entry.ok_or_else(|| Code::NotFound.with(format!("no learned entry has the id {id}")))
    })
    .await?;
    if sensor.control.view().cluster.learned.lists(&entry) {
        let revised = sensor.outbox.revise_in_cluster(entry.clone(), revision).await;
        revised.map_err(|cause| {
            Code::Busy.with(format!("cannot change the LearnedProfile: {cause}"))
        })?;
        sensor.control.wait_for_cluster(|learned| revision.is_made(learned, &entry)).await;
    }
    let edit = match revision {
        Revision::Approve => Edit::Learn(entry.in_state(Approval::Approved)),
        Revision::Forget => Edit::Forget(entry.clone()),
    };
    if revision.is_made(&sensor.control.view().stored.learned, &entry) {
        return Ok(());
    }
    let draft = move |view: &View| {
        let is_made = revision.is_made(&view.stored.learned, &entry);
        Ok(Vec::from_iter((!is_made).then(|| edit.clone())))
    };
    sensor.control.edit(draft).await
}

/// Let a learned entry count for the containers that are in Protect already, on every node
#[utoipa::path(post, path = "/v1/learned/{id}/approve", responses((status = OK)))]
pub async fn approve(sensor: Shared, Segment(id): Segment) -> Result<(), ApiError> {
    revise(sensor, id, Revision::Approve).await
}

/// Forget a learned entry, on every node
#[utoipa::path(delete, path = "/v1/learned/{id}", responses((status = OK)))]
pub async fn forget(sensor: Shared, Segment(id): Segment) -> Result<(), ApiError> {
    revise(sensor, id, Revision::Forget).await
}
