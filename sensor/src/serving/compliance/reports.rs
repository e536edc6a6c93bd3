//! Keeps the latest reports, counts their results, and raises an incident for each regression.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use anyhow::Result;
use parking_lot::Mutex;
use sensor_compliance::{Level, Report};
use sensor_store::Database;

use super::{bench::Bench, settings::Settings};
use crate::{
    discovery::Containers,
    reporting::{
        incident::{Incident, Reporter},
        metrics::{CATEGORIES, METRICS},
    },
};

/// The kind of its documents in the database.
const REPORT: &str = "compliance report";

pub fn container_key(id: &str) -> String {
    format!("container {id}")
}

pub struct Reports {
    store: Arc<Mutex<Database>>,
    settings: Settings,
    containers: Containers,
    reporter: Arc<Reporter>,
    /// By key, the number of the batch in which each report was last saved.
    saves: Mutex<BTreeMap<String, u64>>,
    batches: AtomicU64,
}

impl Reports {
    pub(super) fn new(
        store: Arc<Mutex<Database>>,
        settings: Settings,
        containers: Containers,
        reporter: Arc<Reporter>,
    ) -> Self {
        Self { store, settings, containers, reporter, saves: Mutex::default(), batches: 0.into() }
    }

    /// It rises after each batch of changes to the reports or the profile.
    pub fn batches(&self) -> u64 {
        self.batches.load(Relaxed)
    }

    /// The ids of the containers that have a report, each with a number that changes with it.
    pub fn container_versions(&self) -> Result<BTreeMap<String, u64>> {
        let keys = self.store.lock().document_names(REPORT)?;
        let saves = self.saves.lock();
        let version = |key: &String| {
            Some((
                key.strip_prefix(&container_key(""))?.to_owned(),
                saves.get(key).copied().unwrap_or(0),
            ))
        };
        Ok(keys.iter().filter_map(version).collect())
    }

    /// Reports are read from the store when they are asked for, and so take no memory.
    fn load(&self, name: &str) -> Result<Option<Report>> {
        let document = self.store.lock().document(REPORT, name)?;
        Ok(document.map(|json| serde_json::from_str(&json)).transpose()?)
    }

    pub fn host_report(&self, bench: Bench) -> Result<Option<Report>> {
        self.load(bench.key())
    }

    pub fn container_report(&self, id: &str) -> Result<Option<Report>> {
        self.load(&container_key(id))
    }

    /// Passes each report to `take`, with tags and waivers.
    pub fn each_report(&self, mut take: impl FnMut(Report)) -> Result<()> {
        let profile = self.settings.profile()?;
        let names = self.store.lock().document_names(REPORT)?;
        for name in names {
            if let Some(report) = self.load(&name)?
                && let Ok(report) = profile.apply(report, &[])
            {
                take(report);
            }
        }
        Ok(())
    }

    /// Deletes the reports of containers that no longer run.
    pub(super) fn delete_ended(&self) -> Result<()> {
        let kept: BTreeSet<_> = self
            .containers
            .guards()
            .iter()
            .map(|guard| container_key(&guard.workload.id))
            .collect();
        let names = self.store.lock().document_names(REPORT)?;
        let gone = names
            .iter()
            .filter(|name| name.starts_with(&container_key("")) && !kept.contains(*name));
        gone.into_iter().try_for_each(|name| {
            self.saves.lock().remove(name);
            self.store.lock().delete_document(REPORT, name)
        })
    }

    /// Ends a batch of changes, and counts the results anew.
    pub(super) fn end_batch(&self) {
        self.batches.fetch_add(1, Relaxed);
        let mut counts = BTreeMap::<_, i64>::new();
        let _ = self.each_report(|report| {
            report
                .items
                .into_iter()
                .for_each(|item| *counts.entry((item.category, item.level)).or_default() += 1)
        });
        for (category, level) in
            CATEGORIES.into_iter().flat_map(|category| Level::ALL.map(|level| (category, level)))
        {
            let count = counts.get(&(category.to_owned(), level)).copied().unwrap_or(0);
            METRICS.compliance_checks.with_label_values(&[category, level.word()]).set(count);
        }
    }

    /// Stores a report, and raises an incident for each check that passed in the one before and
    /// now fails, unless it is waived.
    pub(super) fn save(&self, key: &str, report: Report) -> Result<()> {
        let before = self.load(key)?.unwrap_or_default().items;
        let mut passed: HashSet<_> = before
            .into_iter()
            .filter(|item| item.level == Level::Pass)
            .map(|item| (item.test_number, item.group))
            .collect();
        self.store.lock().put_document(REPORT, key, &serde_json::to_string(&report)?)?;
        self.saves.lock().insert(key.to_owned(), self.batches() + 1);
        let items = self.settings.profile()?.apply(report, &[]).unwrap_or_default().items;
        for item in items.into_iter().filter(|item| {
            item.level == Level::Warn
                && passed.remove(&(item.test_number.clone(), item.group.clone()))
        }) {
            METRICS.compliance_regressions.inc();
            self.reporter.announce(Incident {
                name: item.audit_name(),
                level: "Warning".to_owned(),
                action: "violate".to_owned(),
                message: format!(
                    "{} passed before and fails now: {}",
                    item.test_number, item.description
                ),
                test_number: Some(item.test_number),
                group: item.group.unwrap_or_default(),
                workload_id: item.workload_id,
                workload_name: item.workload_name,
                workload_image: item.workload_image,
                workload_domain: item.workload_domain,
                ..Incident::default()
            });
        }
        Ok(())
    }
}
