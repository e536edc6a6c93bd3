//! An incident as an alert for Alertmanager, with the time at which it ends.

#![forbid(clippy::disallowed_methods)]

use std::time::Duration;

use jiff::Timestamp;
use sensor_text::text::visible;
use serde_json::{Value, json};

use super::delivery::Record;

/// An alert is ended when its time is up. If that fails, it ends by itself so much later.
const MARGIN: Duration = Duration::from_secs(120);

/// Alerts with the same labels replace each other. `seq` and `node` keep two incidents apart, and
/// make one that is sent twice a single alert. Its end is stated, or Alertmanager's `resolve_timeout`
/// could end it before it is sent again.
pub fn alert(Record { incident, json, fires_for }: &Record, now: Timestamp) -> Value {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::reporting::incident::Incident;

    #[test]
    fn an_alert_ends_two_minutes_after_its_time_or_at_once_but_never_before_its_start() {
        let time = |text: &str| format!("2020-01-01T{text}.000Z");
        for (left, now, end) in [
            (900, "12:00:10", "12:17:10"),
            (0, "12:15:10", "12:15:10"),
            // The clock has been set back.
            (0, "11:00:00", "12:00:00"),
        ] {
            let incident = Incident { reported_at: time("12:00:00"), ..Incident::default() };
            let record =
                Record { incident, json: String::new(), fires_for: Duration::from_secs(left) };
            assert_eq!(alert(&record, time(now).parse().unwrap())["endsAt"], time(end));
        }
    }
}
