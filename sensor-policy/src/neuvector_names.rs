//! The names that NeuVector gives a container and its service, where they differ from ours.

use crate::{
    NeuVectorNames, Subject,
    service::{self, SERVICE_LABEL},
};

/// How Docker's names for the containers of pods begin. NeuVector uses them with every engine.
pub const POD_CONTAINER_PREFIX: &str = "k8s_";

/// `attempt` is how often the kubelet has started the container before.
pub fn neuvector_names(subject: &Subject, pod: Option<&str>, attempt: u32) -> NeuVectorNames {
    let Subject { name, namespace, pod_uid, .. } = subject;
    let container = match pod {
        Some(pod) if !name.starts_with(POD_CONTAINER_PREFIX) => {
            format!("{POD_CONTAINER_PREFIX}{name}_{pod}_{namespace}_{pod_uid}_{attempt}")
        }
        _ => name.clone(),
    };
    let service = match pod {
        Some(pod) => format!("{}.{namespace}", service_of_pod(subject, pod)),
        None => service_of_container(subject),
    };
    let service_in_group = service::sanitise(&service.replace(|c: char| !c.is_ascii(), ""));
    NeuVectorNames { container, service, service_in_group }
}

/// The label keeps its letter case, and the image its `library/`.
fn service_of_container(subject: &Subject) -> String {
    (service::label(subject, SERVICE_LABEL).map(str::to_owned))
        .or_else(|| service::of_compose_or_swarm(subject))
        .unwrap_or_else(|| without_registry_and_tag(&subject.image).to_owned())
}

/// `localhost` is not taken for a registry, and the digits of a digest are taken for a tag.
fn without_registry_and_tag(image: &str) -> &str {
    let image = match image.rsplit_once(':') {
        Some((name, tag)) if !tag.contains('/') => name,
        _ => image,
    };
    match image.split_once('/') {
        Some((host, rest)) if host.contains(['.', ':']) => rest,
        _ => image,
    }
}

fn service_of_pod(subject: &Subject, pod: &str) -> String {
    if let Some(name) = service::label(subject, "deploymentconfig") {
        return name.to_owned();
    } else if let Some(name) = service::label(subject, SERVICE_LABEL) {
        return as_dns_name(name);
    }
    // The node's name may be anywhere in the pod's, but a short one is not looked for.
    let before_node = || {
        let node = Some(&subject.node).filter(|node| node.len() > 3)?;
        let (name, _) = pod.split_once(&format!("-{node}"))?;
        Some(service::without_number(name))
    };
    (service::before_generated_part(subject, pod))
        .or_else(before_node)
        .or_else(|| Some(pod.rsplit_once('-')?.0))
        .unwrap_or(pod)
        .to_owned()
}

/// A label's value begins and ends with a letter or a digit, so only its middle can change.
fn as_dns_name(label: &str) -> String {
    label.to_lowercase().replace(|c: char| !c.is_ascii_alphanumeric() && c != '.', "-")
}
