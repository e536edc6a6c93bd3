//! The benchmarks that the service runs, and the state of each.

use serde::{Deserialize, Serialize};

use crate::reporting::metrics::CATEGORIES;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Bench {
    /// The host, and every container.
    Docker,
    Kubernetes,
    Custom,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", tag = "state", content = "cause")]
pub enum State {
    Idle,
    Scheduled,
    Running,
    Finished,
    /// None of its checks applies to this node.
    NotSupported,
    Failed(String),
}

impl Bench {
    pub const ALL: [Self; 3] = [Self::Docker, Self::Kubernetes, Self::Custom];

    pub fn key(self) -> &'static str {
        CATEGORIES[self as usize]
    }
}
