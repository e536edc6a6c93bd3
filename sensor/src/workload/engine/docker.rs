//! Docker's API, which Podman serves too.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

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
    #[serde(default)]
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

/// The directory in which the engine keeps its containers' files.
pub async fn data_root(socket: &Path) -> Option<PathBuf> {
    let info: serde_json::Value = get_json(socket, "/info").await.ok()?;
    Some(info["DockerRootDir"].as_str()?.into())
}

/// A container from the engine's own file, which has it also while the API does not answer: dockerd
/// restarts containers before it serves. The file also keeps the image's name when its tag moves on.
pub fn read_file(data_root: &Path, claim: &Claim) -> Option<Answer> {
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Saved {
        name: String,
        image: String,
        config: Summary,
    }
    let path = data_root.join("containers").join(&claim.id).join("config.v2.json");
    let Saved { name, image: image_id, config } =
        serde_json::from_slice(&std::fs::read(path).ok()?).ok()?;
    let (id, name) = (claim.id.clone(), name.trim_start_matches('/').to_owned());
    let labels = config.labels.unwrap_or_default();
    Some(classify(
        Description {
            engine: "docker",
            id,
            name,
            image: config.image,
            image_id,
            labels,
            pod: None,
        },
        claim,
    ))
}

pub async fn describe(socket: &Path, claim: &Claim) -> Result<Answer> {
    let found = list_one(socket, &claim.id, "docker").await?;
    Ok(found.map_or(Answer::Unknown, |found| classify(found, claim)))
}

fn classify(mut found: Description, claim: &Claim) -> Answer {
    // Any image can carry these labels, and they could exempt it; only the kubelet makes the cgroup.
    if claim.kubernetes {
        let label = |name: &str| found.labels.get(&format!("io.kubernetes.{name}")).cloned();
        if label("docker.type").as_deref() == Some("podsandbox") {
            return Answer::NotAWorkload;
        }
        found.pod = label("pod.name")
            .zip(label("pod.namespace"))
            .map(|(name, namespace)| Pod { name, namespace });
    }
    Answer::Workload(found)
}
