//! Which checks fail where, on one node. It is small enough for each node of a fleet to publish.

use std::collections::{BTreeMap, BTreeSet};

use sensor_compliance::{Item, Level, Report};
use serde::{Deserialize, Serialize};

/// A container or an image.
#[derive(Default, Serialize, Deserialize)]
pub struct Asset {
    pub name: Option<String>,
    pub image: Option<String>,
    pub failed: BTreeSet<String>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Overview {
    pub node: String,
    pub kubernetes_cis_version: Option<String>,
    /// How many checks have a result, and how many of those were judged or could not be.
    pub checks: usize,
    pub judged: usize,
    pub errors: usize,
    /// Those that were never scanned, or whose last scan could not begin.
    pub unchecked_registries: Vec<String>,
    /// By id, each check that fails somewhere, without a result.
    pub failing: BTreeMap<String, Item>,
    pub failed_by_node: BTreeSet<String>,
    /// By their ids, those that fail a check.
    pub workloads: BTreeMap<String, Asset>,
    pub images: BTreeMap<String, Asset>,
}

impl Overview {
    /// `image_id` is given with the report of an image. The profile has been applied.
    pub fn add(&mut self, report: Report, image_id: Option<&str>) {
        self.checks += report.summary.checks;
        self.judged += report.summary.judged;
        self.errors += report.count(Level::Error);
        if report.items.iter().any(|item| item.category == "kubernetes") {
            self.kubernetes_cis_version = Some(report.kubernetes_cis_version);
        }
        for item in report.items.into_iter().filter(|item| item.level == Level::Warn) {
            let asset = || Asset {
                name: item.workload_name.clone().or(item.workload_image.clone()),
                image: item.workload_image.clone(),
                failed: BTreeSet::new(),
            };
            let failed = match (image_id, &item.workload_id) {
                (Some(id), _) => &mut self.images.entry(id.to_owned()).or_insert_with(asset).failed,
                (_, Some(id)) => &mut self.workloads.entry(id.clone()).or_insert_with(asset).failed,
                _ => &mut self.failed_by_node,
            };
            failed.insert(item.test_number.clone());
            self.failing
                .entry(item.test_number.clone())
                .or_insert_with(|| item.with(Level::Warn, Vec::new()));
        }
    }
}
