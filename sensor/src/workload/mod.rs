//! Who is it? Containers as their engines describe them, and processes as the kernel does.

mod cgroup_path;
pub mod engine;
mod history;
mod presence;
mod process;
mod remembered;
mod timeline;
mod tracker;
mod unidentified;

use std::{collections::HashMap, sync::OnceLock};

pub use self::{
    cgroup_path::Claim,
    history::History,
    presence::{FirstProcess, Obstacle, Presence, unclaimed_members},
    process::{ExecutableId, Process, ProgramExt, program_of},
    remembered::{Remembered, RunningProgram, Snapshot},
    timeline::{Position, Timeline},
    tracker::Tracker,
    unidentified::{Doubt, TIME_TO_CLAIM, Unidentified},
};
use crate::{
    kernel::cgroupfs::CgroupId,
    policy::{Subject, service_name},
};

/// What an engine knows of a container.
#[derive(Clone, Debug, Default)]
pub struct Description {
    /// `docker`, `podman`, `cri`, `containerd`, or `oci` for one that only a hook announced.
    pub engine: &'static str,
    pub id: String,
    pub name: String,
    pub image: String,
    pub image_id: String,
    pub labels: std::collections::BTreeMap<String, String>,
    pub pod: Option<Pod>,
}

impl Description {
    /// The `engine` of a container that only a hook has announced.
    pub const BY_HOOK: &str = "oci";
}

#[derive(Clone, Debug)]
pub struct Pod {
    pub name: String,
    pub namespace: String,
}

/// One run of a container, or the host.
#[derive(Debug)]
pub struct Workload {
    /// A restarted container has a new cgroup, and is a new workload.
    pub cgroup: CgroupId,
    pub engine: &'static str,
    pub id: String,
    pub image_id: String,
    pub pod: Option<String>,
    pub subject: Subject,
    /// When its first process was born, in nanoseconds since the epoch.
    pub started: i64,
    /// The user names in its `/etc/passwd`, once that is read.
    pub users: OnceLock<HashMap<u32, String>>,
}

impl Workload {
    /// No cgroup has this id.
    pub const HOST: CgroupId = CgroupId(0);

    pub fn container(cgroup: CgroupId, described: Description, node: &str, started: i64) -> Self {
        let (pod, namespace) = described.pod.map(|pod| (pod.name, pod.namespace)).unzip();
        let mut subject = Subject {
            name: described.name,
            image: described.image,
            node: node.to_owned(),
            namespace: namespace.unwrap_or_default(),
            service: String::new(),
            labels: described.labels,
        };
        subject.service = service_name(&subject, pod.as_deref());
        let Description { engine, id, image_id, .. } = described;
        Self { cgroup, engine, id, image_id, pod, subject, started, users: OnceLock::new() }
    }

    /// The host's programs are upgraded in place, so none counts as changed since its start.
    pub fn host(node: &str) -> Self {
        let described = Description { name: node.to_owned(), ..Description::default() };
        Self::container(Self::HOST, described, node, i64::MAX)
    }

    /// How the log and `/v1/status` call it.
    pub fn label(&self) -> &str {
        if self.is_host() { crate::policy::HOST_GROUP } else { &self.id }
    }

    pub fn is_host(&self) -> bool {
        self.cgroup == Self::HOST
    }
}
