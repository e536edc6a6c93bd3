//! The report of a container.

use std::sync::Arc;

use axum::{extract::State, response::Response};
use sensor_compliance::Report;

use super::shown::{Wanted, show};
use crate::serving::{
    api::{
        SHORTEST_PREFIX, Shared,
        error::{ApiError, Code, unreachable, unreadable},
        extract::{Params, Segment},
        off_thread,
    },
    fleet::Fleet,
};

/// The report of another node's container, by its id or the start of that.
async fn from_fleet(fleet: &Fleet, id: &str) -> Result<Report, ApiError> {
    let is_whole = id.len() < SHORTEST_PREFIX;
    let mut reports = fleet.container_reports(id, is_whole).await.map_err(unreachable)?;
    match reports.len() {
        0 => Err(Code::NotFound.with(format!(
            "no running container of this node is called {id}, and no other node has checked one with that id"
        ))),
        1 => Ok(reports.remove(0)),
        _ => Err(Code::BadRequest.with(format!(
            "several containers of the fleet have the id {id}; use the whole id, or ask their own nodes"
        ))),
    }
}

/// A container's report
///
/// A container that has not been checked yet has no items.
#[utoipa::path(get, path = "/v1/workload/{id}/compliance", params(Wanted), responses((status = OK, content(
    (Report = "application/json"), (String = "text/html"), (String = "text/csv"), (String = "text/plain"),
    (String = "application/xml"), (Object = "application/sarif+json")
))))]
pub async fn workload(
    State(sensor): Shared,
    Segment(id): Segment,
    Params(wanted): Params<Wanted>,
) -> Result<Response, ApiError> {
    let report = match (sensor.container(&id), &sensor.fleet) {
        (Err(error), Some(fleet)) if error.is(Code::NotFound) => from_fleet(fleet, &id).await?,
        (guard, _) => {
            let guard = guard?;
            let compliance = Arc::clone(&sensor.compliance);
            let read =
                move || compliance.reports.container_report(&guard.workload.id).map_err(unreadable);
            let unchecked =
                || Report::default().recognising(vec![format!("{id} has not been checked yet")]);
            off_thread(read).await?.unwrap_or_else(unchecked)
        }
    };
    show(sensor, report, wanted, id, |report| report).await
}
