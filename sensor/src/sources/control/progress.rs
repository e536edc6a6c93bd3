//! How far this node has followed the store, and why it may be behind.

use std::time::Duration;

use sensor_policy::Conflict;

/// How long a change waits for a workload that is slow to take it, as on a hung volume.
pub const ENFORCE_TIMEOUT: Duration = Duration::from_secs(30);

const RESTORE: &str = "restart one node with --etcd-import to write its copy back";

/// Why the policy in force may not be the store's latest.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Stale {
    #[error("etcd has not been followed yet")]
    Starting,
    /// The store does not answer, for this reason.
    #[error("{0}")]
    Outage(String),
    #[error("etcd has lost the policy; {RESTORE}")]
    Lost,
    #[error("etcd has gone back to revision {0}; {RESTORE}")]
    Older(u64),
    #[error(
        "etcd has another fleet's policy; to take that, stop this node and delete its fleet.db"
    )]
    Foreign,
    #[error("revision {revision} clashes with this node's files: {conflict}")]
    Conflict { revision: u64, conflict: Conflict },
}

/// How far this node has followed Kubernetes' API server.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Freshness {
    /// It has never had the cluster's policy, not even before a restart.
    NoPolicyYet,
    /// It has a policy, which may not be the latest.
    Stale,
    Current,
}

/// How far this node has followed the store.
#[derive(Clone, Default)]
pub struct Progress {
    /// The revision that every workload is under.
    pub enforced: u64,
    /// Why the store's policy may be another.
    pub stale: Option<Stale>,
    /// The latest revision that was heard of; `None` until the store has answered.
    pub heard: Option<u64>,
    /// Why that revision cannot be applied.
    pub(super) refusal: Option<Stale>,
    /// Why the store does not answer.
    pub(super) outage: Option<Stale>,
    /// How many sets of rules have been sent to the workloads, and the last that all have taken.
    pub(super) sent: u64,
    pub(super) taken: u64,
    /// `None` without `--kubernetes`.
    pub cluster: Option<Freshness>,
}

impl Progress {
    /// Whether the policy in force may not be the latest.
    pub fn is_stale(&self) -> bool {
        self.stale.is_some() || self.cluster.is_some_and(|it| it != Freshness::Current)
    }
}
