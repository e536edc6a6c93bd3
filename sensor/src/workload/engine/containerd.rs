//! containerd's own API, for the containers of `ctr` and `nerdctl`.

use std::collections::BTreeMap;

use anyhow::{Context as _, Result};
use prost::Message;
use tonic::Request;

use super::{
    Answer,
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
}

pub async fn namespaces(client: &mut Client) -> Result<Vec<String>> {
    let method = "/containerd.services.namespaces.v1.Namespaces/List";
    let reply: Option<Namespaces> = client.call(method, Request::new(Nothing {})).await?;
    Ok(reply.context("it is not containerd")?.names.into_iter().map(|name| name.text).collect())
}

pub async fn describe(client: &mut Client, claim: &Claim) -> Result<Answer> {
    for namespace in namespaces(client).await? {
        let meant = claim.has_id() || claim.namespace.as_ref() == Some(&namespace);
        if !meant || namespace == DOCKER_NAMESPACE {
            continue;
        }
        let mut request = Request::new(Text { text: claim.id.clone() });
        request.metadata_mut().insert("containerd-namespace", namespace.parse()?);
        let reply: Option<Reply> =
            client.call("/containerd.services.containers.v1.Containers/Get", request).await?;
        let Some(Container { labels, image }) = reply.and_then(|reply| reply.container) else {
            continue;
        };
        // CRI lists a sandbox only once it has started.
        if namespace == "k8s.io"
            && labels.get("io.cri-containerd.kind").is_some_and(|kind| kind == "sandbox")
        {
            return Ok(Answer::NotAWorkload);
        }
        let name = labels.get("nerdctl/name").unwrap_or(&claim.id).clone();
        let id = claim.id.clone();
        return Ok(Answer::Workload(Description {
            engine: "containerd",
            id,
            name,
            image,
            labels,
            ..Description::default()
        }));
    }
    Ok(Answer::Unknown)
}
