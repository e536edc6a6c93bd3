//! A container as the policy sees it.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::selector::Labels;

/// How the name of a service's automatic group begins.
pub const SERVICE_PREFIX: &str = "nv.";

/// The facts about a container that criteria and selectors can test.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Subject {
    pub id: String,
    pub name: String,
    pub image: String,
    pub node: String,
    /// The Kubernetes namespace; empty elsewhere.
    pub namespace: String,
    /// Empty outside Kubernetes.
    pub pod_uid: String,
    /// `<service>`, or `<service>.<namespace>`.
    pub service: String,
    pub in_neuvector: NeuVectorNames,
    /// The container's labels, and those that its pod was started with.
    pub labels: Labels,
    /// Its pod's labels as they are now, if the API server has told them.
    pub pod_labels: Option<Arc<Labels>>,
    /// The same for its namespace.
    pub namespace_labels: Option<Arc<Labels>>,
    /// Since when its service has had a container in Protect on this node, if it has one.
    pub protected_since: Option<jiff::Timestamp>,
}

impl Subject {
    pub fn service_group(&self) -> String {
        format!("{SERVICE_PREFIX}{}", self.service)
    }

    /// Its name in its pod's spec. `None` outside pods. Docker's own name for such a container is new each time.
    pub fn name_in_pod(&self) -> Option<&str> {
        let name = self.labels.get("io.kubernetes.container.name").unwrap_or(&self.name);
        (!self.namespace.is_empty()).then_some(name)
    }
}

/// What NeuVector calls a container and its service.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NeuVectorNames {
    pub container: String,
    /// As its criteria see it, such as `library/nginx`.
    pub service: String,
    /// As the name of the service's group has it, such as `library:nginx`.
    pub service_in_group: String,
}

/// The labels that only Kubernetes' API server knows.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ClusterLabels {
    /// By name.
    pub namespaces: BTreeMap<String, Arc<Labels>>,
    /// Those on this node, by uid.
    pub pods: BTreeMap<String, Arc<Labels>>,
}

impl ClusterLabels {
    pub fn complete(&self, subject: &Subject) -> Subject {
        Subject {
            pod_labels: self.pods.get(&subject.pod_uid).cloned(),
            namespace_labels: self.namespaces.get(&subject.namespace).cloned(),
            ..subject.clone()
        }
    }
}

/// A service's own name, and its namespace's, which has no dot.
pub fn split_service(service_group: &str) -> Option<(&str, &str)> {
    service_group.strip_prefix(SERVICE_PREFIX)?.rsplit_once('.')
}

pub fn namespace_of(service_group: &str) -> Option<&str> {
    Some(split_service(service_group)?.1)
}
