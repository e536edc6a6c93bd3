//! Docker's API, which Podman serves too.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context as _, Result, anyhow, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt as _, Empty, Limited};
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use serde::{Deserialize, de::DeserializeOwned};
use tokio::{net::UnixStream, time::timeout};

use super::answer::{Answer, Kind, is_image_id};
use crate::workload::{Claim, Description, Pod};

const MAX_REPLY: usize = 16 << 20;
/// How long inspect may wait for the lock of a running container.
const INSPECT: Duration = Duration::from_secs(2);

/// Paths carry no version, so that each engine answers in its own.
pub async fn get(socket: &Path, path: &str) -> Result<Response<Bytes>> {
    let stream = TokioIo::new(UnixStream::connect(socket).await?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
    let exchange = async move {
        let request = Request::get(path).header("host", "engine").body(Empty::<Bytes>::new())?;
        let (head, body) = sender.send_request(request).await?.into_parts();
        ensure!(head.status.is_success(), "GET {path} gave {}", head.status);
        let body = Limited::new(body, MAX_REPLY).collect().await.map_err(|error| anyhow!(error))?;
        Ok(Response::from_parts(head, body.to_bytes()))
    };
    tokio::join!(exchange, connection).0
}

pub async fn get_json<T: DeserializeOwned>(socket: &Path, path: &str) -> Result<T> {
    Ok(serde_json::from_slice(get(socket, path).await?.body())?)
}

/// The query value `{"<key>":["<id>"]}`.
pub fn filter(key: &str, id: &str) -> String {
    format!("filters=%7B%22{key}%22%3A%5B%22{id}%22%5D%7D")
}

/// Podman's `/version` runs the OCI runtime, which may wait at the start barrier; `/_ping` does not.
pub async fn ping(socket: &Path) -> Result<Kind> {
    let podman = get(socket, "/_ping").await?.headers().contains_key("libpod-api-version");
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

/// The list call, as inspect waits for a lock that the engine holds while it starts a container.
pub async fn list_one(
    socket: &Path,
    id: &str,
    engine: &'static str,
) -> Result<Option<Description>> {
    let found: Vec<Summary> =
        get_json(socket, &format!("/containers/json?all=1&{}", filter("id", id))).await?;
    let Some(mut summary) = found.into_iter().find(|summary| summary.id == id) else {
        return Ok(None);
    };
    // The list gives the image's id once its tag has moved on.
    if is_image_id(&summary.image) && summary.state == "running" {
        let path = format!("/containers/{id}/json");
        if let Ok(Ok(details)) =
            timeout(INSPECT, get_json::<serde_json::Value>(socket, &path)).await
            && let Some(name) = details["Config"]["Image"].as_str()
        {
            summary.image = name.to_owned();
        }
    }
    // The names that links give it have a second slash.
    let names = summary.names.unwrap_or_default();
    let name =
        names.iter().map(|name| name.trim_start_matches('/')).find(|name| !name.contains('/'));
    Ok(Some(Description {
        engine,
        name: name.unwrap_or(id).to_owned(),
        id: summary.id,
        image: summary.image,
        image_id: summary.image_id,
        labels: summary.labels.unwrap_or_default(),
        pod: None,
        directory: None,
    }))
}

/// The directory in which the engine keeps its containers' files.
pub async fn data_root(socket: &Path) -> Result<PathBuf> {
    let info: serde_json::Value = get_json(socket, "/info").await?;
    Ok(info["DockerRootDir"].as_str().context("it names no data directory")?.into())
}

pub async fn running(socket: &Path, kind: Kind) -> Result<Vec<Claim>> {
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Listed {
        id: String,
        state: String,
    }
    let mut listed: Vec<Listed> = get_json(socket, "/containers/json").await?;
    listed.retain(|container| ["running", "paused"].contains(&container.state.as_str()));
    let claim = |it: Listed| Claim { id: it.id, podman: kind == Kind::Podman, ..Claim::default() };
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
pub async fn image_name(socket: &Path, id: &str) -> Result<Option<String>> {
    let image: serde_json::Value = get_json(socket, &format!("/images/{id}/json")).await?;
    Ok(image["RepoTags"][0].as_str().or(image["RepoDigests"][0].as_str()).map(str::to_owned))
}
