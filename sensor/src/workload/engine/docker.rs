//! Docker's API, which Podman serves too.

use std::{collections::BTreeMap, path::Path, time::Duration};

use anyhow::{Result, anyhow, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt as _, Empty, Limited};
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use serde::{Deserialize, de::DeserializeOwned};
use tokio::net::UnixStream;

use super::{Answer, Kind};
use crate::workload::{Claim, Description, Pod};

const MAX_REPLY: usize = 16 << 20;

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

/// Podman's `/version` runs the OCI runtime, which we may be holding; `/_ping` does not.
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
}

/// The list call, as inspect waits for a lock that the engine holds while it starts a container.
pub async fn list_one(
    socket: &Path,
    id: &str,
    engine: &'static str,
) -> Result<Option<Description>> {
    let found: Vec<Summary> =
        get_json(socket, &format!("/containers/json?all=1&{}", filter("id", id))).await?;
    Ok(found.into_iter().find(|summary| summary.id == id).map(|summary| {
        // The names that links give it have a second slash.
        let names = summary.names.unwrap_or_default();
        let name =
            names.iter().map(|name| name.trim_start_matches('/')).find(|name| !name.contains('/'));
        Description {
            engine,
            name: name.unwrap_or(id).to_owned(),
            id: summary.id,
            image: summary.image,
            image_id: summary.image_id,
            labels: summary.labels.unwrap_or_default(),
            pod: None,
        }
    }))
}

pub async fn describe(socket: &Path, claim: &Claim) -> Result<Answer> {
    let Some(mut found) = list_one(socket, &claim.id, "docker").await? else {
        return Ok(Answer::Unknown);
    };
    if found.image == found.image_id
        && let Some(image) = image_asked_for(socket, &claim.id).await
    {
        found.image = image;
    }
    // Any image can carry these labels, and they could exempt it; only the kubelet makes the cgroup.
    if claim.kubernetes {
        let label = |name: &str| found.labels.get(&format!("io.kubernetes.{name}")).cloned();
        if label("docker.type").as_deref() == Some("podsandbox") {
            return Ok(Answer::NotAWorkload);
        }
        found.pod = label("pod.name")
            .zip(label("pod.namespace"))
            .map(|(name, namespace)| Pod { name, namespace });
    }
    Ok(Answer::Workload(found))
}

/// The list gives an image's id once its tag has moved on, and groups select by the name. The
/// engine's own file has the name, also while inspect would wait.
async fn image_asked_for(socket: &Path, id: &str) -> Option<String> {
    use serde_json::Value;
    let from_file = async {
        let info: Value = get_json(socket, "/info").await.ok()?;
        let path = format!("{}/containers/{id}/config.v2.json", info["DockerRootDir"].as_str()?);
        serde_json::from_slice::<Value>(&std::fs::read(path).ok()?).ok()
    };
    let either = async {
        match from_file.await {
            Some(config) => Some(config),
            None => get_json(socket, &format!("/containers/{id}/json")).await.ok(),
        }
    };
    let config = tokio::time::timeout(Duration::from_secs(1), either).await.ok()??;
    Some(config["Config"]["Image"].as_str()?.to_owned())
}
