//! A container as the policy sees it.

use std::collections::BTreeMap;

/// How the name of a service's automatic group begins.
pub const SERVICE_PREFIX: &str = "nv.";

/// The facts about a container that criteria can test.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Subject {
    pub name: String,
    pub image: String,
    pub node: String,
    /// The Kubernetes namespace; empty elsewhere.
    pub namespace: String,
    /// `<service>`, or `<service>.<namespace>`.
    pub service: String,
    /// The container's labels, and its pod's.
    pub labels: BTreeMap<String, String>,
}

impl Subject {
    pub fn service_group(&self) -> String {
        format!("{SERVICE_PREFIX}{}", self.service)
    }
}
