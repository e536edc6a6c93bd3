//! Incidents as alerts, by version 2 of Alertmanager's API.

use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::{
    Address,
    delivery::{Record, Sink},
    http::Endpoint,
};
use crate::text::visible;

/// An alert is ended when its time is up. If that fails, it ends by itself so much later.
const MARGIN: Duration = Duration::from_secs(120);

pub struct Alertmanager(Endpoint);

impl Alertmanager {
    pub fn new(address: &Address) -> Result<Self> {
        Endpoint::new(address, "/api/v2/alerts").map(Self)
    }
}

/// Alerts with the same labels replace each other. `seq` and `node` keep two incidents apart, and
/// make one that is sent twice a single alert. Its end is stated, or Alertmanager's `resolve_timeout`
/// could end it before it is sent again.
fn alert(Record { incident, json, fires_for }: &Record, now: Timestamp) -> Value {
    let end = if fires_for.is_zero() { now } else { now + *fires_for + MARGIN };
    // Alertmanager refuses an end before the start, and the clock may have been set back.
    let end = incident.reported_at.parse().map_or(end, |start: Timestamp| end.max(start));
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
        "endsAt": format!("{end:.3}"),
    })
}

impl Sink for Alertmanager {
    fn batch(&self) -> usize {
        64
    }

    fn deliver(&mut self, records: &[Record]) -> Result<()> {
        let now = Timestamp::now();
        self.0.post(&Value::from_iter(records.iter().map(|it| alert(it, now))).to_string())
    }
}
