//! Incidents as alerts, by version 2 of Alertmanager's API.

use anyhow::Result;
use serde_json::{Value, json};

use super::{
    Address,
    delivery::{Record, Sink},
    http::Endpoint,
};
use crate::text::visible;

pub struct Alertmanager(Endpoint);

impl Alertmanager {
    pub fn new(address: &Address) -> Result<Self> {
        Endpoint::new(address, "/api/v2/alerts").map(Self)
    }
}

/// Alerts with the same labels replace each other. `seq` and `node` keep two incidents apart, and
/// make one that is sent twice a single alert. It has no end, and so resolves by itself.
fn alert(Record { incident, json }: &Record) -> Value {
    let seq = incident.seq.to_string();
    let severity = incident.level.to_lowercase();
    let labels = [
        ("alertname", Some(&incident.name)),
        ("severity", Some(&severity)),
        ("action", Some(&incident.action)),
        ("operation", incident.operation.as_ref()),
        ("cluster", Some(&incident.cluster_name)),
        ("node", Some(&incident.host_name)),
        ("namespace", incident.workload_domain.as_ref()),
        ("workload", incident.workload_name.as_ref()),
        ("group", Some(&incident.group)),
        ("rule", Some(&incident.rule_id)),
        ("seq", Some(&seq)),
    ];
    let labels = labels.into_iter().filter_map(|(name, value)| {
        Some((name, visible(value.filter(|value| !value.is_empty())?)))
    });
    json!({
        "labels": Value::from_iter(labels),
        "annotations": {"summary": visible(&incident.summary()), "incident": json},
        "startsAt": incident.reported_at,
    })
}

impl Sink for Alertmanager {
    fn batch(&self) -> usize {
        64
    }

    fn deliver(&mut self, records: &[Record]) -> Result<()> {
        self.0.post(&Value::from_iter(records.iter().map(alert)).to_string())
    }
}
