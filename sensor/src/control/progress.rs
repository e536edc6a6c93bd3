//! How far this node has followed the store, and why it may be behind.

use std::time::Duration;

/// How long a change waits for a workload that is slow to take it, as on a hung volume.
pub const ENFORCE_TIMEOUT: Duration = Duration::from_secs(30);

/// How far this node has followed the store.
#[derive(Clone, Default)]
pub struct Progress {
    /// The revision that every workload is under.
    pub enforced: u64,
    /// Why the store's policy may be another.
    pub stale: Option<String>,
    /// The latest revision that was heard of; `None` until the store has answered.
    pub heard: Option<u64>,
    /// Why that revision cannot be applied.
    pub(super) refusal: Option<String>,
    /// Why the store does not answer.
    pub(super) outage: Option<String>,
    /// How many sets of rules have been sent to the workloads, and the last that all have taken.
    pub(super) sent: u64,
    pub(super) taken: u64,
}
