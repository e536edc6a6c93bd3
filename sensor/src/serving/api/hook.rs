//! The sensor's side of `fanward hook`.

use std::{sync::Arc, time::Duration};

use axum::{Json, extract::State};
use serde::Serialize;
use tokio::task::spawn_blocking;
use utoipa::ToSchema;

use super::{HookRequest, Shared, extract::Body};

/// A slow disk must not delay a start.
const DISK_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Serialize, ToSchema)]
pub struct HookReply {
    armed: bool,
}

/// Arm a container before it starts; `fanward hook` calls this
#[utoipa::path(post, path = "/v1/hook", request_body = HookRequest, responses((status = OK, body = HookReply)))]
pub async fn announce(State(sensor): Shared, Body(request): Body<HookRequest>) -> Json<HookReply> {
    let hooked = Arc::clone(&sensor.hooked);
    let copy = request.clone();
    let write = spawn_blocking(move || hooked.write(&copy));
    let armed = sensor.containers.announce(request.into()).await;
    if let Ok(Ok(Err(error))) = tokio::time::timeout(DISK_TIMEOUT, write).await {
        tracing::warn!(
            "after a restart of the sensor, a container of the hook's would be unguarded: {error}"
        );
    }
    Json(HookReply { armed })
}
