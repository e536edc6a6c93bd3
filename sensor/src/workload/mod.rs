//! Who is it? Each running container as a workload, and each process as the kernel describes it.

mod history;
mod launch;
mod presence;
mod process;
mod remembered;
mod start;
mod timeline;
mod tracker;
mod unidentified;

use std::{collections::HashMap, sync::OnceLock};

use sensor_engines::{Description, Pod};
use sensor_kernel::cgroupfs::CgroupId;
use sensor_policy::{Subject, neuvector_names, service_name};

pub use self::{
    history::History,
    launch::{Launched, launched},
    presence::{FirstProcess, Obstacle, Presence, unclaimed_members},
    process::{ExecutableId, Process, ProgramExt, path_of, program_of, set_exec},
    remembered::{Remembered, RunningCaller, RunningProgram, Snapshot},
    start::Start,
    timeline::{Position, Queue, Timeline},
    tracker::Tracker,
    unidentified::{Doubt, TIME_TO_CLAIM, Unidentified},
};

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
    /// Empty for the host, and for a container that cannot be guarded.
    pub start: Start,
    /// The user names in its `/etc/passwd`, once that is read.
    pub users: OnceLock<HashMap<u32, String>>,
}

impl Workload {
    /// No cgroup has this id.
    pub const HOST: CgroupId = CgroupId(0);

    pub fn container(cgroup: CgroupId, described: Description, node: &str, started: i64) -> Self {
        let pod = described.pod.as_ref().map(|pod| pod.name.clone());
        let Pod { namespace, uid, attempt, .. } = described.pod.unwrap_or_default();
        let mut subject = Subject {
            id: described.id.clone(),
            name: described.name,
            image: described.image,
            node: node.to_owned(),
            namespace,
            pod_uid: uid,
            labels: described.labels,
            ..Subject::default()
        };
        subject.service = service_name(&subject, pod.as_deref());
        subject.in_neuvector = neuvector_names(&subject, pod.as_deref(), attempt);
        let Description { engine, id, image_id, .. } = described;
        Self {
            cgroup,
            engine,
            id,
            image_id,
            pod,
            subject,
            started,
            start: Start::default(),
            users: OnceLock::new(),
        }
    }

    /// The host's programs are upgraded in place, so none counts as changed since its start.
    pub fn host(node: &str) -> Self {
        let described = Description { name: node.to_owned(), ..Description::default() };
        Self::container(Self::HOST, described, node, i64::MAX)
    }

    /// How the log and `/v1/status` call it.
    pub fn label(&self) -> &str {
        if self.is_host() { sensor_policy::HOST_GROUP } else { &self.id }
    }

    pub fn is_host(&self) -> bool {
        self.cgroup == Self::HOST
    }
}
