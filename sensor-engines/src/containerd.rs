//! containerd's own API, for the containers of `ctr` and `nerdctl`.

use std::collections::BTreeMap;

use anyhow::{Context as _, Result};
use prost::Message;
use tonic::Request;

use crate::{
    Claim, Description,
    answer::{Answer, Inspection},
    grpc::{Client, Nothing, Text},
};

const CRI_NAMESPACE: &str = "k8s.io";
/// dockerd puts this on its containers, in whichever namespace it was told to keep them.
const DOCKER_LABEL: &str = "com.docker/engine.bundle.path";
const CRI_LABEL: &str = "io.cri-containerd.kind";
/// Values of `containerd.v1.types.Status`.
const RUNNING: i32 = 2;
const PAUSED: i32 = 4;

/// It is `moby-UID.GID` with `userns-remap`, from Docker 26.
fn is_dockers(namespace: &str) -> bool {
    let is_ids = |ids: &str| ids.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    namespace == "moby" || namespace.strip_prefix("moby-").is_some_and(is_ids)
}

#[derive(Message)]
struct Tasks {
    #[prost(message, repeated, tag = "1")]
    tasks: Vec<Task>,
}

#[derive(Message)]
struct Task {
    #[prost(string, tag = "2")]
    id: String,
    #[prost(int32, tag = "4")]
    status: i32,
}

#[derive(Message)]
struct Namespaces {
    #[prost(message, repeated, tag = "1")]
    names: Vec<Text>,
}

#[derive(Message)]
struct Reply {
    #[prost(message, tag = "1")]
    container: Option<Container>,
}

#[derive(Message)]
struct Container {
    #[prost(btree_map = "string, string", tag = "2")]
    labels: BTreeMap<String, String>,
    #[prost(string, tag = "3")]
    image: String,
    #[prost(message, tag = "5")]
    spec: Option<Spec>,
}

/// A `google.protobuf.Any` that contains an OCI spec.
#[derive(Message)]
struct Spec {
    #[prost(bytes, tag = "2")]
    json: Vec<u8>,
}

pub async fn namespaces(client: &mut Client) -> Result<Vec<String>> {
    let method = "/containerd.services.namespaces.v1.Namespaces/List";
    let reply: Option<Namespaces> = client.call(method, Request::new(Nothing {})).await?;
    Ok(reply.context("it is not containerd")?.names.into_iter().map(|name| name.text).collect())
}

fn in_namespace<T>(namespace: &str, message: T) -> Result<Request<T>> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("containerd-namespace", namespace.parse()?);
    Ok(request)
}

/// The container, and its namespace. Docker's have neither a name nor their labels here, so only
/// Docker may describe them.
async fn find(client: &mut Client, claim: &Claim) -> Result<Option<(Container, String)>> {
    for namespace in namespaces(client).await? {
        let meant = claim.has_id() || claim.namespace.as_ref() == Some(&namespace);
        if !meant || is_dockers(&namespace) {
            continue;
        }
        let request = in_namespace(&namespace, Text { text: claim.id.clone() })?;
        let reply: Option<Reply> =
            client.call("/containerd.services.containers.v1.Containers/Get", request).await?;
        let container = reply.and_then(|reply| reply.container);
        if let Some(container) = container.filter(|it| !it.labels.contains_key(DOCKER_LABEL)) {
            return Ok(Some((container, namespace)));
        }
    }
    Ok(None)
}

pub async fn describe(client: &mut Client, claim: &Claim) -> Result<Answer> {
    let Some((Container { labels, image, .. }, namespace)) = find(client, claim).await? else {
        return Ok(Answer::Unknown);
    };
    // CRI lists a sandbox only once it has started, and only CRI can name a container's pod.
    if namespace == CRI_NAMESPACE
        && let Some(kind) = labels.get(CRI_LABEL)
    {
        return Ok(if kind == "sandbox" { Answer::NotAWorkload } else { Answer::Unknown });
    }
    let id = claim.id.clone();
    let name = labels.get("nerdctl/name").unwrap_or(&claim.id).clone();
    Ok(Answer::Workload(Description {
        engine: "containerd",
        id,
        name,
        image,
        labels,
        ..Description::default()
    }))
}

/// The running containers that neither Docker nor CRI lists.
pub async fn running(client: &mut Client) -> Result<Vec<Claim>> {
    let mut claims = Vec::new();
    for namespace in namespaces(client).await? {
        if is_dockers(&namespace) || namespace == CRI_NAMESPACE {
            continue;
        }
        let request = in_namespace(&namespace, Nothing {})?;
        let reply: Option<Tasks> =
            client.call("/containerd.services.tasks.v1.Tasks/List", request).await?;
        for Task { id, status } in reply.unwrap_or_default().tasks {
            if [RUNNING, PAUSED].contains(&status) {
                claims.push(Claim { id, namespace: Some(namespace.clone()), ..Claim::default() });
            }
        }
    }
    Ok(claims)
}

pub async fn inspect(client: &mut Client, claim: &Claim) -> Result<Option<Inspection>> {
    let spec = find(client, claim).await?.and_then(|(container, _)| container.spec);
    spec.map(|spec| Ok(Inspection::Oci { spec: serde_json::from_slice(&spec.json)?, pod: None }))
        .transpose()
}
