//! Podman, whose list call waits while it starts any container. Its event log does not.

use std::{collections::BTreeMap, path::Path};

use anyhow::Result;
use serde::Deserialize;

use crate::{Claim, Description, answer::Answer, docker, http};

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Event {
    action: String,
    actor: Actor,
}

#[derive(Deserialize)]
struct Actor {
    #[serde(rename = "ID")]
    id: String,
    /// The container's labels, and four attributes of Podman's own.
    #[serde(rename = "Attributes")]
    attributes: BTreeMap<String, String>,
}

/// Whether it has the name and the image of a pod's infra container. From Podman 5.5 that has no image.
fn looks_like_infra(found: &Description) -> bool {
    found.name.ends_with("-infra") && (found.image.is_empty() || found.image.contains("pause"))
}

pub async fn describe(socket: &Path, claim: &Claim) -> Result<Answer> {
    let (found, is_infra) = match from_events(socket, &claim.id).await {
        Some((found, is_in_pod)) => {
            let is_infra = is_in_pod && looks_like_infra(&found);
            (found, is_infra)
        }
        // The log is off or was rotated.
        None => match docker::list_one(docker::Server::Podman(socket), &claim.id).await? {
            Some(found) => {
                let is_infra = looks_like_infra(&found) && is_infra(socket, &claim.id).await?;
                (found, is_infra)
            }
            None => return Ok(Answer::Unknown),
        },
    };
    Ok(if is_infra { Answer::NotAWorkload } else { Answer::Workload(found) })
}

async fn is_infra(socket: &Path, id: &str) -> Result<bool> {
    let path = format!("/v4.0.0/libpod/containers/json?all=1&{}", docker::filter("id", id));
    let listed: serde_json::Value = http::get_json(socket, &path).await?;
    Ok(listed.pointer("/0/IsInfra").is_some_and(|flag| flag == true))
}

/// The container, and whether it is in a pod.
async fn from_events(socket: &Path, id: &str) -> Option<(Description, bool)> {
    let path = format!("/events?since=0&stream=false&{}", docker::filter("container", id));
    let log = http::get(socket, &path).await.ok()?.into_body();
    let events =
        serde_json::Deserializer::from_slice(&log).into_iter::<Event>().map_while(Result::ok);
    let labelled =
        |event: &Event| ["create", "init", "start", "rename"].contains(&event.action.as_str());
    let mut labels =
        events.filter(|event| event.actor.id == id && labelled(event)).last()?.actor.attributes;
    let [name, image, pod, _] =
        ["name", "image", "podId", "containerExitCode"].map(|key| labels.remove(key));
    let found = Description {
        engine: "podman",
        id: id.to_owned(),
        name: name?,
        image: image?,
        labels,
        ..Description::default()
    };
    Some((found, pod.is_some_and(|pod| !pod.is_empty())))
}
