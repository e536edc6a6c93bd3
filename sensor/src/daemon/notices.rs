//! Makes incidents of the faults that the supervisor reports.

use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use crate::{
    daemon::supervisor::{Notice, Supervised},
    reporting::{
        incident::{Incident, Reporter},
        metrics::METRICS,
    },
};

/// How long the incidents may take to be stored.
const STORE_TIMEOUT: Duration = Duration::from_secs(2);

/// It does not wait. The supervisor sends the next process those that this one has not stored.
pub fn announce(supervised: &Arc<Supervised>, reporter: &Arc<Reporter>) {
    let notices = supervised.notices();
    if notices.is_empty() {
        return;
    }
    notices.iter().for_each(|notice| reporter.announce(incident(notice.clone())));
    let supervised = Arc::clone(supervised);
    let reporter = Arc::clone(reporter);
    let _ = thread::Builder::new().name("notices".into()).spawn(move || {
        reporter.flush(Instant::now() + STORE_TIMEOUT);
        notices.into_iter().for_each(|notice| supervised.stored(notice));
    });
}

fn incident(Notice { name, message, reason, at }: Notice) -> Incident {
    let kind = name.trim_start_matches("Sensor.").replace("HoldEnded", "hold_ended").to_lowercase();
    METRICS.faults.with_label_values(&[kind]).inc();
    Incident {
        name,
        message,
        level: "Critical".to_owned(),
        action: "violate".to_owned(),
        reason: Some(reason),
        count: 1,
        reported_timestamp: at.parse().map_or(0, jiff::Timestamp::as_second),
        reported_at: at,
        ..Incident::default()
    }
}
