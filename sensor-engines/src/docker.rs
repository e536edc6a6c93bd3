//! Docker's API, which Podman serves too.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context as _, Result};
use serde::{Deserialize, de::DeserializeOwned};
use tokio::time::timeout;

use crate::{
    Claim, Description, Pod,
    answer::{Answer, Kind, is_image_id},
    http::{Sender, ask, get_json},
    kept::KeptConnection,
};

/// How long inspect may wait for the lock of a running container.
const INSPECT: Duration = Duration::from_secs(2);

/// Who serves the API.
#[derive(Clone, Copy)]
pub enum Server<'a> {
    Docker(&'a KeptConnection),
    /// A connection that stayed would keep its service from ending when it is idle.
    Podman(&'a Path),
}

impl Server<'_> {
    async fn list<T: DeserializeOwned>(self, query: &str) -> Result<Vec<T>> {
        let path = format!("/containers/json{query}");
        match self {
            Self::Docker(kept) => kept.get_json(&path).await,
            Self::Podman(socket) => get_json(socket, &path).await,
        }
    }

    /// It may wait for the container's lock, so it has a connection of its own.
    pub async fn inspect(self, id: &str) -> Result<serde_json::Value> {
        let path = format!("/containers/{id}/json");
        match self {
            Self::Docker(kept) => kept.get_json_apart(&path).await,
            Self::Podman(socket) => get_json(socket, &path).await,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Docker(_) => "docker",
            Self::Podman(_) => "podman",
        }
    }
}

/// The query value `{"<key>":["<id>"]}`.
pub fn filter(key: &str, id: &str) -> String {
    format!("filters=%7B%22{key}%22%3A%5B%22{id}%22%5D%7D")
}

/// Podman's `/version` runs the OCI runtime, which may wait at the start barrier; `/_ping` does not.
pub async fn ping(connection: Sender) -> Result<Kind> {
    let podman = ask(connection, "/_ping").await?.headers().contains_key("libpod-api-version");
    Ok(if podman { Kind::Podman } else { Kind::Docker })
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Summary {
    id: String,
    names: Option<Vec<String>>,
    image: String,
    #[serde(rename = "ImageID", default)]
    image_id: String,
    labels: Option<BTreeMap<String, String>>,
    #[serde(default)]
    state: String,
}

/// The list call, as inspect waits for a lock that the engine keeps while it starts a container.
pub async fn list_one(server: Server<'_>, id: &str) -> Result<Option<Description>> {
    let found: Vec<Summary> = server.list(&format!("?all=1&{}", filter("id", id))).await?;
    let Some(mut summary) = found.into_iter().find(|summary| summary.id == id) else {
        return Ok(None);
    };
    // The list gives the image's id once its tag has moved on.
    if is_image_id(&summary.image)
        && summary.state == "running"
        && let Ok(Ok(details)) = timeout(INSPECT, server.inspect(id)).await
        && let Some(name) = details.pointer("/Config/Image").and_then(|name| name.as_str())
    {
        summary.image = name.to_owned();
    }
    // The names that links give it have a second slash.
    let names = summary.names.unwrap_or_default();
    let name =
        names.iter().map(|name| name.trim_start_matches('/')).find(|name| !name.contains('/'));
    Ok(Some(Description {
        engine: server.name(),
        name: name.unwrap_or(id).to_owned(),
        id: summary.id,
        image: summary.image,
        image_id: summary.image_id,
        labels: summary.labels.unwrap_or_default(),
        pod: None,
        directory: None,
    }))
}

/// The directory in which the engine keeps its containers' files. Docker runs the OCI runtime for this
/// call, which may wait at the start barrier.
pub async fn data_root(docker: &KeptConnection) -> Result<PathBuf> {
    let info: serde_json::Value = docker.get_json_apart("/info").await?;
    let root = info.get("DockerRootDir").and_then(|root| root.as_str());
    Ok(root.context("it names no data directory")?.into())
}

pub async fn running(server: Server<'_>) -> Result<Vec<Claim>> {
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Listed {
        id: String,
        state: String,
    }
    let mut listed: Vec<Listed> = server.list("").await?;
    listed.retain(|container| ["running", "paused"].contains(&container.state.as_str()));
    let podman = matches!(server, Server::Podman(_));
    let claim = |it: Listed| Claim { id: it.id, podman, ..Claim::default() };
    Ok(listed.into_iter().map(claim).filter(Claim::has_id).collect())
}

/// Finds out whether a container belongs to a pod, as under cri-dockerd.
pub fn classify(mut found: Description, claim: &Claim) -> Answer {
    // Any image can carry these labels, and they could exempt it; only the kubelet makes the cgroup.
    if claim.kubernetes {
        let label = |name: &str| found.labels.get(&format!("io.kubernetes.{name}")).cloned();
        if label("docker.type").as_deref() == Some("podsandbox") {
            return Answer::NotAWorkload;
        }
        let uid = label("pod.uid").unwrap_or_default();
        found.pod = label("pod.name").zip(label("pod.namespace")).map(|(name, namespace)| Pod {
            name,
            namespace,
            uid,
            ..Pod::default()
        });
    }
    Answer::Workload(found)
}

/// A name of the image with this id.
pub async fn image_name(docker: &KeptConnection, id: &str) -> Result<Option<String>> {
    let image: serde_json::Value = docker.get_json(&format!("/images/{id}/json")).await?;
    let first = |list: &str| image.get(list)?.get(0)?.as_str();
    Ok(first("RepoTags").or(first("RepoDigests")).map(str::to_owned))
}
