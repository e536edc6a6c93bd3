//! A report as the request wants it: filtered by tags, and in a format.

use std::sync::Arc;

use axum::{
    Json,
    http::header,
    response::{IntoResponse as _, Response},
};
use sensor_compliance::{
    Report,
    render::{DOCKERFILE, Format},
};
use serde::{Deserialize, Serialize};
use utoipa::IntoParams;

use crate::serving::api::{
    Sensor,
    error::{ApiError, invalid, unreadable},
    off_thread,
};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Wanted {
    /// Tags, separated by commas.
    tag: Option<String>,
    #[param(inline)]
    format: Option<Format>,
}

/// Applies the profile, and answers. `as_json` gives the route's own shape.
pub async fn show<T: Serialize>(
    sensor: Arc<Sensor>,
    report: Report,
    wanted: Wanted,
    title: String,
    as_json: impl FnOnce(Report) -> T + Send + 'static,
) -> Result<Response, ApiError> {
    off_thread(move || {
        let tags = wanted.tag.iter().flat_map(|tags| tags.split(','));
        let tags: Vec<_> = tags.map(str::to_owned).collect();
        let profile = sensor.compliance.settings.profile().map_err(unreadable)?;
        let report = profile.apply(report, &tags).map_err(|error| invalid(error.to_string()))?;
        Ok(match wanted.format.unwrap_or(Format::Json) {
            Format::Json => Json(as_json(report)).into_response(),
            format => {
                let text = format.render(&report, &title, DOCKERFILE).map_err(unreadable)?;
                ([(header::CONTENT_TYPE, format.media_type())], text).into_response()
            }
        })
    })
    .await
}
