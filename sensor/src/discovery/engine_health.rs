//! Shows in the log and in the sensor's health which engines answer.

use sensor_engines::{Engines, Status};

use crate::reporting::health::{self, Feature};

/// Asks every engine whether it is there. True if one answers that did not before.
pub async fn probe(engines: &Engines) -> bool {
    let news = engines.look().await;
    let statuses = engines.statuses();
    let mut faults = Vec::new();
    for Status { socket, kind, error } in &statuses {
        let socket = socket.display().to_string();
        if let Some(error) = error {
            faults.push((socket, format!("the engine does not answer: {error}")));
        } else if news && let Some(kind) = kind {
            tracing::info!(socket, ?kind, "a container engine answers");
        }
    }
    if !engines.are_named() && statuses.iter().all(|engine| engine.kind.is_none()) {
        let advice =
            "no engine at the usual sockets; start one, or name its socket with --runtime-socket";
        faults.push((String::new(), advice.to_owned()));
    }
    health::replace_all(Feature::Runtime, faults);
    news
}

/// Ends the fault of each engine that has answered a question since the last probe.
pub fn note_answers(engines: &Engines) {
    for socket in engines.answering() {
        health::recover(Feature::Runtime, &socket.display().to_string());
    }
}
