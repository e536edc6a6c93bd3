//! The incident log.

use std::sync::Arc;

use axum::{Json, extract::State};
use serde::Serialize;

use super::Shared;
use crate::incident::Incident;

#[derive(Serialize)]
pub struct Incidents {
    /// Newest first.
    incidents: Vec<Arc<Incident>>,
}

pub async fn list(State(sensor): Shared) -> Json<Incidents> {
    Json(Incidents { incidents: sensor.watch.reporter.log.newest_first() })
}
