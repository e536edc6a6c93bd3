//! What is degraded, and why. Each entry reaches the log, `/v1/status` and a metric at once.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use serde::Serialize;
use strum::VariantNames as _;
use utoipa::openapi::Object;

pub use crate::reporting::metrics::Feature;
use crate::reporting::{metrics::METRICS, schema};

#[derive(Serialize, utoipa::ToSchema)]
pub struct Degradation {
    #[schema(schema_with = features)]
    pub feature: &'static str,
    /// Which socket or workload, where the feature has several.
    #[serde(skip_serializing_if = "String::is_empty")]
    subject: String,
    reason: String,
}

fn features() -> Object {
    schema::one_of(Feature::VARIANTS.iter().copied())
}

static DEGRADED: Mutex<BTreeMap<(Feature, String), String>> = Mutex::new(BTreeMap::new());

fn count(feature: Feature, change: i64) {
    METRICS.degraded.with_label_values(&[feature.word()]).add(change);
}

pub fn degrade(feature: Feature, subject: &str, reason: impl Into<String>) {
    let reason = reason.into();
    let before = DEGRADED.lock().insert((feature, subject.to_owned()), reason.clone());
    count(feature, before.is_none().into());
    if before.as_ref() != Some(&reason) {
        let subject = (!subject.is_empty()).then_some(subject);
        tracing::warn!(feature = feature.word(), subject, "degraded: {reason}");
    }
}

pub fn recover(feature: Feature, subject: &str) {
    if DEGRADED.lock().remove(&(feature, subject.to_owned())).is_some() {
        count(feature, -1);
        let subject = (!subject.is_empty()).then_some(subject);
        tracing::info!(feature = feature.word(), subject, "no longer degraded");
    }
}

/// Degrades a feature if there is a reason, and else recovers it.
pub fn set(feature: Feature, subject: &str, reason: Option<&str>) {
    match reason {
        Some(reason) => degrade(feature, subject, reason),
        None => recover(feature, subject),
    }
}

/// Makes these the only degraded subjects of a feature. Each comes with its reason.
pub fn replace_all(feature: Feature, faults: Vec<(String, String)>) {
    let before: Vec<_> = DEGRADED.lock().keys().filter(|key| key.0 == feature).cloned().collect();
    for (_, subject) in before {
        if !faults.iter().any(|(still, _)| *still == subject) {
            recover(feature, &subject);
        }
    }
    for (subject, reason) in faults {
        degrade(feature, &subject, reason);
    }
}

pub fn reason(feature: Feature, subject: &str) -> Option<String> {
    DEGRADED.lock().get(&(feature, subject.to_owned())).cloned()
}

pub fn degradations() -> Vec<Degradation> {
    (DEGRADED.lock().iter())
        .map(|((feature, subject), reason)| Degradation {
            feature: feature.word(),
            subject: subject.clone(),
            reason: reason.clone(),
        })
        .collect()
}
