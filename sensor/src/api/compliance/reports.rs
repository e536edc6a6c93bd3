//! This node's reports: of a container, and of all that fails.

use std::collections::{BTreeMap, BTreeSet};

use axum::{Json, extract::State};
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::IntoParams;

use crate::{
    api::{
        Reply, Sensor, Shared,
        error::{ApiError, Code, unreadable},
        extract::{Params, Segment},
        off_thread,
    },
    compliance::{Bench, DOCKER_CIS, Item, KUBERNETES_CIS, Level, Report},
};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    /// Tags, separated by commas.
    tag: Option<String>,
}

/// The report with the profile's tags and waivers, and only the items that the filter asks for.
pub(super) fn select(sensor: &Sensor, report: Report, filter: &Filter) -> Result<Report, ApiError> {
    let tags: Vec<_> =
        filter.tag.iter().flat_map(|tags| tags.split(',')).map(str::to_owned).collect();
    sensor
        .compliance
        .settings
        .profile()
        .map_err(unreadable)?
        .apply(report, &tags)
        .map_err(|error| Code::BadRequest.with(error.to_string()))
}

/// A container's report
///
/// A container that has not been checked yet has no items.
#[utoipa::path(get, path = "/v1/workload/{id}/compliance", params(Filter), responses((status = OK, body = Report)))]
pub async fn workload(
    State(sensor): Shared,
    Segment(id): Segment,
    Params(filter): Params<Filter>,
) -> Reply<Report> {
    let guard = sensor.container(&id)?;
    off_thread(move || {
        let report =
            sensor.compliance.reports.container_report(&guard.workload.id).map_err(unreadable)?;
        select(&sensor, report.unwrap_or_default(), &filter).map(Json)
    })
    .await
}

/// The failed items, each with the time of its report.
fn failures(sensor: &Sensor) -> Result<Vec<(Item, i64, String)>, ApiError> {
    let mut failed = Vec::new();
    let take = |report: Report| {
        failed.extend(
            report
                .items
                .into_iter()
                .filter(|item| item.level == Level::Warn)
                .map(|item| (item, report.run_timestamp, report.run_at.clone())),
        )
    };
    sensor.compliance.reports.each_report(take).map_err(unreadable)?;
    Ok(failed)
}

/// Each check that fails, with the containers and the node that fail it
#[utoipa::path(get, path = "/v1/compliance/asset", responses((status = OK, body = Object)))]
pub async fn assets(State(sensor): Shared) -> Reply<Value> {
    off_thread(move || {
        let mut checks = BTreeMap::<_, (Item, BTreeSet<_>, BTreeSet<_>)>::new();
        let mut workloads = BTreeMap::new();
        for (item, ..) in failures(&sensor)? {
            let (_, containers, nodes) = checks.entry(item.test_number.clone()).or_insert_with(|| (item.clone(), BTreeSet::new(), BTreeSet::new()));
            let Some(id) = item.workload_id else {
                nodes.insert(&sensor.node.id);
                continue;
            };
            workloads.insert(id.clone(), json!([{"id": id, "display_name": item.workload_name, "image": item.workload_image}]));
            containers.insert(id);
        }
        let check = |(item, workloads, nodes): (Item, _, _)| {
            json!({
                "name": item.test_number, "category": item.category, "type": item.kind, "level": item.level, "profile": item.profile,
                "scored": item.scored, "description": item.title, "remediation": item.remediation, "tags": item.tags,
                "workloads": workloads, "nodes": nodes, "images": [], "platforms": [],
            })
        };
        let kubernetes = sensor.compliance.reports.host_report(Bench::Kubernetes).map_err(unreadable)?.map(|report| report.kubernetes_cis_version);
        Ok(Json(json!({
            "compliances": checks.into_values().map(check).collect::<Vec<_>>(),
            "workloads": workloads,
            "nodes": {&sensor.node.id: [{"id": sensor.node.id, "display_name": sensor.node.name}]},
            "images": {},
            "platforms": {},
            "docker_cis_version": DOCKER_CIS,
            "kubernetes_cis_version": kubernetes.as_deref().unwrap_or(KUBERNETES_CIS),
        })))
    })
    .await
}

/// The failures, by subject
///
/// One entry for each kind of failure that the host or a container has now.
#[utoipa::path(get, path = "/v1/log/audit", responses((status = OK, body = Object)))]
pub async fn audits(State(sensor): Shared) -> Reply<Value> {
    off_thread(move || {
        let mut audits = BTreeMap::new();
        for (item, timestamp, at) in failures(&sensor)? {
            let entry = || {
                let mut entry = json!({"name": item.audit_name(), "level": "Warning", "reported_timestamp": timestamp, "reported_at": at, "host_id": sensor.node.id, "host_name": sensor.node.name});
                if item.workload_id.is_some() {
                    entry["workload_id"] = json!(item.workload_id);
                    entry["workload_name"] = json!(item.workload_name);
                }
                (entry, Vec::new())
            };
            let key = (-timestamp, item.workload_id.clone(), item.audit_name());
            audits.entry(key).or_insert_with(entry).1.push(format!("{} {}", item.test_number, item.description));
        }
        let complete = |(mut entry, items): (Value, Vec<String>)| {
            entry["items"] = json!(items);
            entry
        };
        Ok(Json(json!({"audits": audits.into_values().map(complete).collect::<Vec<_>>()})))
    })
    .await
}
