//! NeuVector's compliance routes.

mod reports;
mod settings;

use std::sync::Arc;

use axum::{
    Router,
    routing::{get, patch},
};

use super::{
    Sensor,
    error::{ApiError, Code},
};

pub fn routes() -> Router<Arc<Sensor>> {
    Router::new()
        .route("/v1/host", get(reports::hosts))
        .route("/v1/bench/host/{id}/{bench}", get(reports::bench).post(reports::schedule))
        .route("/v1/host/{id}/compliance", get(reports::host))
        .route("/v1/workload/{id}/compliance", get(reports::workload))
        .route("/v1/compliance/asset", get(reports::assets))
        .route("/v1/log/audit", get(reports::audits))
        .route("/v1/list/compliance", get(settings::checks))
        .route("/v1/compliance/available_filter", get(settings::tags))
        .route("/v1/compliance/profile", get(settings::profiles))
        .route(
            "/v1/compliance/profile/{name}",
            get(settings::profile).patch(settings::change_profile),
        )
        .route(
            "/v1/compliance/profile/{name}/entry/{check}",
            patch(settings::put_entry).delete(settings::delete_entry),
        )
        .route("/v1/custom_check", get(settings::all_scripts))
        .route("/v1/custom_check/{group}", get(settings::scripts).patch(settings::change_scripts))
}

/// Runs work that reads the store, which the runtime's one thread must not wait for.
async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, ApiError> + Send + 'static,
) -> Result<T, ApiError> {
    tokio::task::spawn_blocking(work).await.map_err(|error| unreadable(error.into()))?
}

fn unreadable(error: anyhow::Error) -> ApiError {
    Code::ReadFailed.with(format!("{error:#}"))
}
