//! The sensor's side of `fanward hook`.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc, time::Duration};

use axum::{Json, extract::State};
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;
use utoipa::ToSchema;

use super::{Shared, extract::Body};
use crate::{watch::Announcement, workload::Description};

/// A slow disk must not hold a start up.
const DISK_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct HookRequest {
    pub id: String,
    /// The container's first process, in the node's pid namespace.
    pub pid: u32,
    /// The container's root, before the runtime pivots into it.
    #[schema(value_type = String)]
    pub rootfs: PathBuf,
    #[serde(default)]
    pub annotations: BTreeMap<String, String>,
}

impl From<HookRequest> for Announcement {
    fn from(HookRequest { id, pid, rootfs, annotations: labels }: HookRequest) -> Self {
        let image = labels.get("org.opencontainers.image.ref.name").cloned().unwrap_or_default();
        let description = Description {
            engine: Description::BY_HOOK,
            name: id.clone(),
            id,
            image,
            labels,
            ..Description::default()
        };
        Self { pid, rootfs, description }
    }
}

#[derive(Serialize, ToSchema)]
pub struct HookReply {
    armed: bool,
}

/// Arm a container before it starts; `fanward hook` calls this
#[utoipa::path(post, path = "/v1/hook", request_body = HookRequest, responses((status = OK, body = HookReply)))]
pub async fn announce(State(sensor): Shared, Body(request): Body<HookRequest>) -> Json<HookReply> {
    let (hooked, copy) = (Arc::clone(&sensor.hooked), request.clone());
    let write = spawn_blocking(move || hooked.write(&copy));
    let armed = sensor.registry.announce(request.into()).await;
    if let Ok(Ok(Err(error))) = tokio::time::timeout(DISK_PATIENCE, write).await {
        tracing::warn!(
            "after a restart of the sensor, a container of the hook's would be unguarded: {error}"
        );
    }
    Json(HookReply { armed })
}
