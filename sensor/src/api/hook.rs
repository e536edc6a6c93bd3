//! The sensor's side of `fanward hook`.

use std::{collections::BTreeMap, path::PathBuf};

use axum::{Json, extract::State};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Shared, extract::Body};
use crate::{watch::Announcement, workload::Description};

#[derive(Serialize, Deserialize, ToSchema)]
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

#[derive(Serialize, ToSchema)]
pub struct HookReply {
    armed: bool,
}

/// Arm a container before it starts; `fanward hook` calls this
#[utoipa::path(post, path = "/v1/hook", request_body = HookRequest, responses((status = OK, body = HookReply)))]
pub async fn announce(State(sensor): Shared, Body(request): Body<HookRequest>) -> Json<HookReply> {
    let HookRequest { id, pid, rootfs, annotations: labels } = request;
    let image = labels.get("org.opencontainers.image.ref.name").cloned().unwrap_or_default();
    let description = Description {
        engine: "oci",
        name: id.clone(),
        id,
        image,
        labels,
        ..Description::default()
    };
    Json(HookReply {
        armed: sensor.registry.announce(Announcement { pid, rootfs, description }).await,
    })
}
