//! The registries, their last scans and their images' reports, as documents in the node's database.

use std::{collections::HashSet, sync::Arc};

use anyhow::Result;
use parking_lot::Mutex;
use sensor_compliance::{
    KUBERNETES_CIS, Level, Report,
    image::{self, Entry, Outcome},
};
use sensor_store::Database;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::settings::RegistrySettings;

const REGISTRY: &str = "registry";
const SCAN: &str = "registry scan";
/// These are named by the digest of the image's manifest.
const REPORT: &str = "image report";
const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(Default, Serialize, Deserialize)]
pub struct LastScan {
    pub started: i64,
    /// Why nothing was scanned. The entries are then those of the scan before.
    pub error: Option<String>,
    pub entries: Vec<Entry>,
}

#[derive(Serialize, Deserialize)]
struct ImageReport {
    /// That of the sensor which made it.
    version: String,
    report: Report,
}

#[derive(Clone)]
pub struct Stored(pub Arc<Mutex<Database>>);

impl Stored {
    fn get<T: DeserializeOwned>(&self, kind: &str, name: &str) -> Result<Option<T>> {
        let document = self.0.lock().document(kind, name)?;
        Ok(document.map(|json| serde_json::from_str(&json)).transpose()?)
    }

    fn put(&self, kind: &str, name: &str, document: &impl Serialize) -> Result<()> {
        let json = serde_json::to_string(document)?;
        self.0.lock().put_document(kind, name, &json)
    }

    pub fn names(&self) -> Result<Vec<String>> {
        self.0.lock().document_names(REGISTRY)
    }

    pub fn settings(&self, name: &str) -> Result<Option<RegistrySettings>> {
        self.get(REGISTRY, name)
    }

    pub(super) fn put_settings(&self, name: &str, settings: &RegistrySettings) -> Result<()> {
        self.put(REGISTRY, name, settings)
    }

    pub(super) fn delete_settings(&self, name: &str) -> Result<()> {
        self.0.lock().delete_document(REGISTRY, name)
    }

    pub fn last_scan(&self, name: &str) -> Result<Option<LastScan>> {
        self.get(SCAN, name)
    }

    pub(super) fn put_scan(&self, name: &str, scan: &LastScan) -> Result<()> {
        self.put(SCAN, name, scan)
    }

    pub(super) fn delete_scan(&self, name: &str) -> Result<()> {
        self.0.lock().delete_document(SCAN, name)
    }

    pub(super) fn put_report(&self, digest: &str, report: Report) -> Result<()> {
        self.put(REPORT, digest, &ImageReport { version: VERSION.to_owned(), report })
    }

    /// Whether another scan of the image would find the same.
    pub(super) fn has_final_report(&self, digest: &str) -> bool {
        let stored = self.get::<ImageReport>(REPORT, digest).unwrap_or_default();
        stored.is_some_and(|it| it.version == VERSION && it.report.count(Level::Error) == 0)
    }

    /// An entry's report. One that has failed has an ERROR for each check, and a skipped one has no items.
    pub fn report(&self, entry: &Entry, host: &str) -> Result<Report> {
        let unchecked = |cause| Report::new(image::unchecked(cause), KUBERNETES_CIS);
        let mut report = match &entry.outcome {
            Outcome::Checked => (self.get::<ImageReport>(REPORT, &entry.digest)?)
                .map_or_else(|| unchecked("its report is gone; scan again"), |it| it.report),
            Outcome::Failed(cause) => unchecked(cause),
            Outcome::Skipped(_) => Report::default(),
        };
        let name = entry.name(host);
        report.items.iter_mut().for_each(|item| item.workload_image = Some(name.clone()));
        Ok(report.recognising(vec![format!("the image {name}")]))
    }

    /// Deletes the reports that no scan names.
    pub(super) fn delete_unused_reports(&self) -> Result<()> {
        let mut used = HashSet::new();
        for name in self.names()? {
            used.extend(
                self.last_scan(&name)?.unwrap_or_default().entries.into_iter().map(|it| it.digest),
            );
        }
        let digests = self.0.lock().document_names(REPORT)?;
        let mut unused = digests.iter().filter(|digest| !used.contains(*digest));
        unused.try_for_each(|digest| self.0.lock().delete_document(REPORT, digest))
    }
}
