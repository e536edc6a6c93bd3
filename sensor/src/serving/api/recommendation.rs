//! A policy to start from, for one running container.

use std::ops::ControlFlow;

use axum::{Json, extract::State};
use serde::Serialize;
use utoipa::ToSchema;

use super::{
    Reply, Sensor, Shared, answer_of, error::unreadable, extract::Segment, listing::Listing,
    off_thread, unlearned,
};
use crate::{
    advice::{
        recommend::{self, Form, Seen},
        suggest::Writers,
    },
    enforcement::guard::Guard,
    reporting::incident::Incident,
};

/// How many of the latest incidents are searched for regular writers.
const MAX_INCIDENTS: usize = 20_000;

#[derive(Serialize, ToSchema)]
pub struct Recommendation {
    /// YAML, with comments.
    policy: String,
}

fn writers(sensor: &Sensor, service: &str) -> anyhow::Result<Writers> {
    let mut writers = Writers::default();
    let mut left = MAX_INCIDENTS;
    sensor.reporter.log.archive.connect()?.newest_first(|_, body| {
        if let Ok(incident) = serde_json::from_str::<Incident>(body)
            && incident.workload_service.as_deref() == Some(service)
        {
            writers.add(&incident);
        }
        left -= 1;
        if left == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    Ok(writers)
}

/// A policy to start from, made by looking into a container. It has paths, and nothing of any file's contents
#[utoipa::path(get, path = "/v1/workload/{id}/recommendation", params(("kubernetes" = Option<String>, Query, description = "With any value: as a FilePolicy, or as a ClusterFilePolicy outside a pod")), responses((status = OK, body = Recommendation)))]
pub async fn one(
    State(sensor): Shared,
    Segment(id): Segment,
    listing: Listing,
) -> Reply<Recommendation> {
    let guard = sensor.container(&id)?;
    let inside =
        answer_of(&guard, Guard::inside).await?.map_err(|error| unreadable(error.into()))?;
    let form = if listing.get("kubernetes").is_some() { Form::Kubernetes } else { Form::File };
    off_thread(move || {
        let subject = &guard.workload.subject;
        let mut unlearned = unlearned::current(&sensor);
        unlearned.retain(|it| it.service_group == subject.service_group());
        let seen =
            Seen { writers: writers(&sensor, &subject.service).map_err(unreadable)?, unlearned };
        Ok(Json(Recommendation { policy: recommend::policy(&guard, &inside, &seen, form) }))
    })
    .await
}
