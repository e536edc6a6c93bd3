//! A report: what was recognised, how much was judged, and each check's result.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::item::{Item, Level};

/// The versions of the CIS benchmarks that the built-in checks follow.
pub const DOCKER_CIS: &str = "1.6.0";
pub const KUBERNETES_CIS: &str = "1.12";

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Summary {
    /// What was found to check, and what was left out.
    pub recognised: Vec<String>,
    /// Each check counts once for each subject, however many findings it has.
    pub checks: usize,
    /// Those that passed, failed or are waived.
    pub judged: usize,
}

impl Summary {
    pub fn count_line(&self) -> String {
        format!("{} of {} checks were judged", self.judged, self.checks)
    }

    /// As a report begins.
    pub fn lines(&self) -> impl Iterator<Item = String> {
        self.recognised.iter().cloned().chain([self.count_line()])
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Report {
    /// The first release stored reports without it.
    #[serde(default)]
    pub summary: Summary,
    pub run_timestamp: i64,
    pub run_at: String,
    pub docker_cis_version: String,
    pub kubernetes_cis_version: String,
    pub items: Vec<Item>,
}

impl Report {
    pub fn new(items: Vec<Item>, kubernetes_cis_version: &str) -> Self {
        let now = jiff::Timestamp::now();
        let mut report = Self {
            summary: Summary::default(),
            run_timestamp: now.as_second(),
            run_at: format!("{now:.0}"),
            docker_cis_version: DOCKER_CIS.to_owned(),
            kubernetes_cis_version: kubernetes_cis_version.to_owned(),
            items,
        };
        report.recount();
        report
    }

    pub fn recognising(mut self, recognised: Vec<String>) -> Self {
        self.summary.recognised = recognised;
        self
    }

    /// A scan that is incomplete is not judged, whatever it has found.
    pub fn recount(&mut self) {
        let mut judged = HashMap::new();
        for item in &self.items {
            let check = (&item.test_number, &item.group, &item.workload_id, &item.workload_image);
            let is_judged =
                matches!(item.level, Level::Pass | Level::Warn) || item.waived.is_some();
            *judged.entry(check).or_insert(true) &= is_judged;
        }
        self.summary.checks = judged.len();
        self.summary.judged = judged.into_values().filter(|it| *it).count();
    }

    /// Takes in another report of the node. The version of the Kubernetes benchmark is the other's.
    pub fn join(mut self, mut other: Self) -> Self {
        self.items.append(&mut other.items);
        self.summary.recognised.append(&mut other.summary.recognised);
        if self.run_timestamp < other.run_timestamp {
            self.run_timestamp = other.run_timestamp;
            self.run_at = other.run_at;
        }
        self.docker_cis_version = other.docker_cis_version;
        self.kubernetes_cis_version = other.kubernetes_cis_version;
        self.recount();
        self
    }

    pub fn count(&self, level: Level) -> usize {
        self.items.iter().filter(|item| item.level == level).count()
    }
}
