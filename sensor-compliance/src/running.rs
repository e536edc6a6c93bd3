//! A running container, as the checks see it.

use sensor_engines::{Claim, Description};
use sensor_kernel::{cgroupfs::Cgroup, procfs::Proc};

use crate::Item;

pub struct Running {
    pub cgroup: Cgroup,
    pub claim: Claim,
    /// The error of an engine that might know it and did not answer.
    pub description: anyhow::Result<Description>,
    /// Its processes, the oldest first.
    pub members: Vec<u32>,
    /// The pid of its oldest process.
    pub oldest: u32,
    /// The start time of the oldest, which distinguishes it from a later process with its pid.
    pub born: u64,
}

impl Running {
    pub fn id(&self) -> &str {
        &self.claim.id
    }

    pub fn is_alive(&self) -> bool {
        Proc(self.oldest).lives_since(self.born)
    }

    /// Whether it may contain the node's own daemon of this name: a system pod, or a container that the
    /// node's administrator named after that daemon.
    pub fn may_be(&self, daemon: &str) -> bool {
        self.description.as_ref().map_or(true, |described| match &described.pod {
            Some(pod) => pod.namespace == "kube-system" || pod.namespace.starts_with("openshift-"),
            None => described.name == daemon,
        })
    }

    /// For the head of its report.
    pub fn describe(&self) -> String {
        match &self.description {
            Ok(described) => format!("the container {} of {}", described.name, described.image),
            Err(_) => format!("the container {}, whose engine does not answer", self.claim.id),
        }
    }

    pub fn label(&self, mut item: Item) -> Item {
        let described = self.description.as_ref().ok();
        item.workload_id = Some(self.claim.id.clone());
        item.workload_name =
            Some(described.map_or(&self.claim.id, |described| &described.name).clone());
        item.workload_image = described.map(|described| described.image.clone());
        item.workload_domain =
            described.and_then(|described| Some(described.pod.as_ref()?.namespace.clone()));
        item
    }
}
