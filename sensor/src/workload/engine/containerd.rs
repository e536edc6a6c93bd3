//! containerd's own API, for the containers of `ctr` and `nerdctl`.

use std::collections::BTreeMap;

use anyhow::{Context as _, Result};
use prost::Message;
use tonic::Request;

use super::{
    Answer, Inspection,
    grpc::{Client, Nothing, Text},
};
use crate::workload::{Claim, Description};

/// Docker's containers, which Docker describes better.
const DOCKER_NAMESPACE: &str = "moby";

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

/// A `google.protobuf.Any` that holds an OCI spec.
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

/// The container, and its namespace.
async fn find(client: &mut Client, claim: &Claim) -> Result<Option<(Container, String)>> {
    for namespace in namespaces(client).await? {
        let meant = claim.has_id() || claim.namespace.as_ref() == Some(&namespace);
        if !meant || namespace == DOCKER_NAMESPACE {
            continue;
        }
        let mut request = Request::new(Text { text: claim.id.clone() });
        request.metadata_mut().insert("containerd-namespace", namespace.parse()?);
        let reply: Option<Reply> =
            client.call("/containerd.services.containers.v1.Containers/Get", request).await?;
        if let Some(container) = reply.and_then(|reply| reply.container) {
            return Ok(Some((container, namespace)));
        }
    }
    Ok(None)
}

pub async fn describe(client: &mut Client, claim: &Claim) -> Result<Answer> {
    let Some((Container { labels, image, .. }, namespace)) = find(client, claim).await? else {
        return Ok(Answer::Unknown);
    };
    // CRI lists a sandbox only once it has started.
    if namespace == "k8s.io"
        && labels.get("io.cri-containerd.kind").is_some_and(|kind| kind == "sandbox")
    {
        return Ok(Answer::NotAWorkload);
    }
    let (id, name) = (claim.id.clone(), labels.get("nerdctl/name").unwrap_or(&claim.id).clone());
    Ok(Answer::Workload(Description {
        engine: "containerd",
        id,
        name,
        image,
        labels,
        ..Description::default()
    }))
}

pub async fn inspect(client: &mut Client, claim: &Claim) -> Result<Option<Inspection>> {
    let spec = find(client, claim).await?.and_then(|(container, _)| container.spec);
    spec.map(|spec| Ok(Inspection::Oci { spec: serde_json::from_slice(&spec.json)?, pod: None }))
        .transpose()
}
