//! The kinds of our Kubernetes resources, and the names of their groups.

use std::fmt;

use serde::{Deserialize, Serialize};

pub const API_GROUP: &str = "fanward.io";
pub const API_VERSION: &str = "fanward.io/v1alpha1";
pub const NAMESPACED_KIND: &str = "FilePolicy";
pub const CLUSTER_KIND: &str = "ClusterFilePolicy";
/// How the name of a resource's group begins. Rule numbers depend on it.
const GROUP_PREFIX: &str = "k8s:";

/// Names a `FilePolicy`, or without a namespace a `ClusterFilePolicy`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ResourceId {
    pub namespace: Option<String>,
    pub name: String,
}

impl ResourceId {
    pub fn kind(&self) -> &'static str {
        if self.namespace.is_some() { NAMESPACED_KIND } else { CLUSTER_KIND }
    }

    pub fn group_name(&self) -> String {
        match &self.namespace {
            Some(namespace) => format!("{GROUP_PREFIX}{namespace}:{}", self.name),
            None => format!("{GROUP_PREFIX}{}", self.name),
        }
    }

    /// The resource that gives a group this name.
    pub fn of_group(name: &str) -> Option<Self> {
        let rest = name.strip_prefix(GROUP_PREFIX)?;
        Some(match rest.split_once(':') {
            Some((namespace, name)) => {
                Self { namespace: Some(namespace.to_owned()), name: name.to_owned() }
            }
            None => Self { namespace: None, name: rest.to_owned() },
        })
    }
}

impl fmt::Display for ResourceId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.namespace {
            Some(namespace) => write!(out, "{} {namespace}/{}", self.kind(), self.name),
            None => write!(out, "{} {}", self.kind(), self.name),
        }
    }
}
