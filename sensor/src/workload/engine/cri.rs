//! The Kubernetes container runtime interface, version 1.

use std::collections::BTreeMap;

use anyhow::{Context as _, Result};
use prost::Message;
use tonic::Request;

use super::{
    Answer,
    grpc::{Client, Nothing, Text},
};
use crate::workload::{Claim, Description, Pod};

/// `ListContainersRequest` and `ListPodSandboxRequest`, whose filters both begin with an id.
#[derive(Message)]
struct ById {
    #[prost(message, tag = "1")]
    filter: Option<Text>,
}

#[derive(Message)]
struct Containers {
    #[prost(message, repeated, tag = "1")]
    containers: Vec<Container>,
}

#[derive(Message)]
struct Container {
    #[prost(string, tag = "2")]
    sandbox_id: String,
    #[prost(message, tag = "3")]
    name: Option<Text>,
    #[prost(message, tag = "4")]
    image: Option<Text>,
    #[prost(string, tag = "5")]
    image_id: String,
    #[prost(btree_map = "string, string", tag = "8")]
    labels: BTreeMap<String, String>,
}

#[derive(Message)]
struct StatusReply {
    #[prost(message, tag = "1")]
    status: Option<ContainerStatus>,
}

#[derive(Message)]
struct ContainerStatus {
    #[prost(message, tag = "8")]
    image: Option<Text>,
}

#[derive(Message)]
struct Sandboxes {
    #[prost(message, repeated, tag = "1")]
    sandboxes: Vec<Sandbox>,
}

#[derive(Message)]
struct Sandbox {
    #[prost(message, tag = "2")]
    metadata: Option<SandboxMetadata>,
    #[prost(btree_map = "string, string", tag = "5")]
    labels: BTreeMap<String, String>,
}

#[derive(Message)]
struct SandboxMetadata {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(string, tag = "3")]
    namespace: String,
}

fn by_id(id: &str) -> Request<ById> {
    Request::new(ById { filter: Some(Text { text: id.to_owned() }) })
}

pub async fn ping(client: &mut Client) -> Result<()> {
    let reply: Option<Nothing> =
        client.call("/runtime.v1.RuntimeService/Version", Request::new(Nothing {})).await?;
    reply.map(drop).context("it has no runtime.v1 service")
}

async fn sandbox(client: &mut Client, id: &str) -> Result<Option<Sandbox>> {
    let reply: Option<Sandboxes> =
        client.call("/runtime.v1.RuntimeService/ListPodSandbox", by_id(id)).await?;
    Ok(reply.and_then(|mut reply| reply.sandboxes.pop()))
}

pub async fn describe(client: &mut Client, claim: &Claim) -> Result<Answer> {
    // The filters take prefixes, so a short name could match anything.
    if !claim.has_id() {
        return Ok(Answer::Unknown);
    }
    let reply: Option<Containers> =
        client.call("/runtime.v1.RuntimeService/ListContainers", by_id(&claim.id)).await?;
    let Some(container) = reply.and_then(|mut reply| reply.containers.pop()) else {
        return Ok(sandbox(client, &claim.id)
            .await?
            .map_or(Answer::Unknown, |_| Answer::NotAWorkload));
    };
    let sandbox =
        sandbox(client, &container.sandbox_id).await?.context("the container's pod is gone")?;
    // The kubelet asks for images by id. The status has the name.
    let request = Request::new(Text { text: claim.id.clone() });
    let status: Option<StatusReply> =
        client.call("/runtime.v1.RuntimeService/ContainerStatus", request).await?;
    let image = status.and_then(|reply| reply.status?.image).or(container.image);
    Ok(Answer::Workload(Description {
        engine: "cri",
        id: claim.id.clone(),
        name: container.name.unwrap_or_default().text,
        image: image.unwrap_or_default().text,
        image_id: container.image_id,
        labels: sandbox.labels.into_iter().chain(container.labels).collect(),
        pod: sandbox.metadata.map(|SandboxMetadata { name, namespace }| Pod { name, namespace }),
    }))
}
