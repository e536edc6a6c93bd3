//! The Kubernetes container runtime interface, version 1.

use std::collections::BTreeMap;

use anyhow::{Context as _, Result};
use prost::Message;
use tonic::Request;

use crate::{
    Claim, Description, Pod,
    answer::{Answer, Inspection, is_image_id},
    grpc::{Client, Nothing, Text},
};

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
    metadata: Option<ContainerMetadata>,
    #[prost(message, tag = "4")]
    image: Option<ImageSpec>,
    #[prost(string, tag = "5")]
    image_id: String,
    #[prost(btree_map = "string, string", tag = "8")]
    labels: BTreeMap<String, String>,
}

#[derive(Message)]
struct ContainerMetadata {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(uint32, tag = "2")]
    attempt: u32,
}

#[derive(Message)]
struct StatusReply {
    #[prost(message, tag = "1")]
    status: Option<ContainerStatus>,
}

#[derive(Message)]
struct ContainerStatus {
    #[prost(message, tag = "8")]
    image: Option<ImageSpec>,
    /// A name with a digest, if the image has one.
    #[prost(string, tag = "9")]
    image_ref: String,
}

#[derive(Message)]
struct ImageSpec {
    #[prost(string, tag = "1")]
    image: String,
    /// As the pod's spec has it. Only containerd 2 gives it back.
    #[prost(string, tag = "18")]
    user_specified_image: String,
}

/// A `ListContainersRequest` for those in one state.
#[derive(Message)]
struct ByState {
    #[prost(message, tag = "1")]
    filter: Option<StateFilter>,
}

#[derive(Message)]
struct StateFilter {
    #[prost(message, tag = "2")]
    state: Option<StateValue>,
}

#[derive(Message)]
struct StateValue {
    #[prost(int32, tag = "1")]
    state: i32,
}

/// A `ListContainersResponse`, of which only the ids are read.
#[derive(Message)]
struct Ids {
    #[prost(message, repeated, tag = "1")]
    ids: Vec<Text>,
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
    #[prost(string, tag = "2")]
    uid: String,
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
    let request = Request::new(Text { text: claim.id.clone() });
    let status: Option<StatusReply> =
        client.call("/runtime.v1.RuntimeService/ContainerStatus", request).await?;
    let status = status.and_then(|reply| reply.status).unwrap_or_default();
    let ContainerMetadata { name, attempt } = container.metadata.unwrap_or_default();
    Ok(Answer::Workload(Description {
        engine: "cri",
        id: claim.id.clone(),
        name,
        image: image_name(status, container.image.unwrap_or_default()),
        image_id: container.image_id,
        labels: sandbox.labels.into_iter().chain(container.labels).collect(),
        pod: sandbox.metadata.map(|it| Pod {
            name: it.name,
            namespace: it.namespace,
            uid: it.uid,
            attempt,
        }),
        directory: None,
    }))
}

/// The kubelet asks for images by id. The status has the image's tag, or the id again if the image
/// was pulled by its digest.
fn image_name(status: ContainerStatus, asked: ImageSpec) -> String {
    let tagged = status.image.unwrap_or_default().image;
    let names = [tagged, asked.user_specified_image, status.image_ref];
    names.into_iter().find(|name| !name.is_empty() && !is_image_id(name)).unwrap_or(asked.image)
}

pub async fn running(client: &mut Client) -> Result<Vec<Claim>> {
    const RUNNING: i32 = 1;
    let filter = Some(StateFilter { state: Some(StateValue { state: RUNNING }) });
    let reply: Option<Ids> = client
        .call("/runtime.v1.RuntimeService/ListContainers", Request::new(ByState { filter }))
        .await?;
    let claim = |id: Text| Claim { id: id.text, kubernetes: true, ..Claim::default() };
    Ok(reply.unwrap_or_default().ids.into_iter().map(claim).collect())
}

/// `ContainerStatusRequest` and `PodSandboxStatusRequest`.
#[derive(Message)]
struct Verbose {
    #[prost(string, tag = "1")]
    id: String,
    #[prost(bool, tag = "2")]
    verbose: bool,
}

#[derive(Message)]
struct VerboseReply {
    /// The engine's own JSON, under the key `info`.
    #[prost(btree_map = "string, string", tag = "2")]
    info: BTreeMap<String, String>,
}

async fn info(
    client: &mut Client,
    method: &'static str,
    id: &str,
) -> Result<Option<serde_json::Value>> {
    let reply: Option<VerboseReply> =
        client.call(method, Request::new(Verbose { id: id.to_owned(), verbose: true })).await?;
    reply
        .map(|reply| {
            Ok(serde_json::from_str(reply.info.get("info").context("the status has no details")?)?)
        })
        .transpose()
}

pub async fn inspect(client: &mut Client, claim: &Claim) -> Result<Option<Inspection>> {
    let Some(mut container) =
        info(client, "/runtime.v1.RuntimeService/ContainerStatus", &claim.id).await?
    else {
        return Ok(None);
    };
    let spec = container.get_mut("runtimeSpec").context("the status has no OCI spec")?.take();
    let pod = info(
        client,
        "/runtime.v1.RuntimeService/PodSandboxStatus",
        container.get("sandboxID").and_then(|id| id.as_str()).unwrap_or_default(),
    )
    .await?;
    Ok(Some(Inspection::Oci { spec, pod: pod.and_then(|pod| pod.get("config").cloned()) }))
}
