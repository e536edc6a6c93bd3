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
        let [docker, kubernetes, custom] = CATEGORIES;
        match self {
            Self::Docker => docker,
            Self::Kubernetes => kubernetes,
            Self::Custom => custom,
        }
    }
}

/// One value for each benchmark.
pub struct PerBench<T> {
    docker: T,
    kubernetes: T,
    custom: T,
}

impl<T: Clone> PerBench<T> {
    pub fn all(value: T) -> Self {
        Self { docker: value.clone(), kubernetes: value.clone(), custom: value }
    }

    pub fn of(&mut self, bench: Bench) -> &mut T {
        match bench {
            Bench::Docker => &mut self.docker,
            Bench::Kubernetes => &mut self.kubernetes,
            Bench::Custom => &mut self.custom,
        }
    }
}
