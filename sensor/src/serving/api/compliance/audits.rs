//! This node's failed checks, as NeuVector's audit log.

use std::{cmp::Reverse, collections::BTreeMap};

use axum::{Json, extract::State};
use sensor_compliance::{Level, Report};
use serde::Serialize;
use utoipa::{ToSchema, openapi::Object};

use crate::{
    reporting::{incident::COMPLIANCE_NAMES, schema},
    serving::api::{
        Reply, Sensor, Shared,
        error::{ApiError, unreadable},
        listing::Paging,
        log_query::LogQuery,
        off_thread,
    },
};

const LEVEL: &str = "Warning";

fn names() -> Object {
    schema::one_of(COMPLIANCE_NAMES)
}

fn levels() -> Object {
    schema::one_of([LEVEL])
}

#[serde_with::skip_serializing_none]
#[derive(Serialize, ToSchema)]
pub struct Audit {
    #[schema(schema_with = names)]
    name: String,
    #[schema(schema_with = levels)]
    level: &'static str,
    /// When the checks ran, in Unix seconds.
    reported_timestamp: i64,
    reported_at: String,
    host_id: String,
    host_name: String,
    workload_id: Option<String>,
    workload_name: Option<String>,
    /// The number and the description of each check that failed.
    items: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Audits {
    audits: Vec<Audit>,
}

fn newest_first(sensor: &Sensor) -> Result<Vec<Audit>, ApiError> {
    let mut audits = BTreeMap::new();
    let take = |report: Report| {
        for item in report.items.iter().filter(|item| item.level == Level::Warn) {
            let key = (item.workload_id.clone(), item.audit_name());
            let audit = audits.entry(key).or_insert_with(|| Audit {
                name: item.audit_name(),
                level: LEVEL,
                reported_timestamp: report.run_timestamp,
                reported_at: report.run_at.clone(),
                host_id: sensor.node.id.clone(),
                host_name: sensor.node.name.clone(),
                workload_id: item.workload_id.clone(),
                workload_name: item.workload_id.as_ref().and(item.workload_name.clone()),
                items: Vec::new(),
            });
            // The host has a report for each benchmark.
            if report.run_timestamp > audit.reported_timestamp {
                audit.reported_timestamp = report.run_timestamp;
                audit.reported_at.clone_from(&report.run_at);
            }
            audit.items.push(format!("{} {}", item.test_number, item.description));
        }
    };
    sensor.compliance.reports.each_report(take).map_err(unreadable)?;
    let mut audits = Vec::from_iter(audits.into_values());
    audits.sort_by_key(|audit| Reverse(audit.reported_timestamp));
    Ok(audits)
}

/// The failures, by subject
///
/// One entry for each kind of failure that the host or a container has now, newest first.
#[utoipa::path(get, path = "/v1/log/audit", params(Paging), responses((status = OK, body = Audits)))]
pub async fn list(State(sensor): Shared, LogQuery(listing): LogQuery) -> Reply<Audits> {
    off_thread(move || Ok(Json(Audits { audits: listing.select(newest_first(&sensor)?)? }))).await
}
