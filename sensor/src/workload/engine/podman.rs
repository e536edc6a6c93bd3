//! Podman, whose list call waits while it starts any container. Its event log does not.

use std::{collections::BTreeMap, path::Path};

use anyhow::Result;
use serde::Deserialize;

use super::{Answer, docker};
use crate::workload::{Claim, Description};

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

pub async fn describe(socket: &Path, claim: &Claim) -> Result<Answer> {
    let found = match from_events(socket, &claim.id).await {
        Some(found) => Some(found),
        // The log is off or was rotated.
        None => docker::list_one(socket, &claim.id, "podman").await?,
    };
    Ok(match found {
        Some(found) if found.name.ends_with("-infra") && found.image.contains("pause") => {
            Answer::NotAWorkload
        }
        Some(found) => Answer::Workload(found),
        None => Answer::Unknown,
    })
}

async fn from_events(socket: &Path, id: &str) -> Option<Description> {
    let path = format!("/events?since=0&stream=false&{}", docker::filter("container", id));
    let log = docker::get(socket, &path).await.ok()?.into_body();
    let events =
        serde_json::Deserializer::from_slice(&log).into_iter::<Event>().map_while(Result::ok);
    let labelled =
        |event: &Event| ["create", "init", "start", "rename"].contains(&event.action.as_str());
    let mut labels =
        events.filter(|event| event.actor.id == id && labelled(event)).last()?.actor.attributes;
    let [name, image, ..] =
        ["name", "image", "podId", "containerExitCode"].map(|key| labels.remove(key));
    Some(Description {
        engine: "podman",
        id: id.to_owned(),
        name: name?,
        image: image?,
        labels,
        ..Description::default()
    })
}
