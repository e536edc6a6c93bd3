//! The task that keeps asking the engines whether they are there, and what they run.

use std::{sync::Arc, time::Instant};

use sensor_engines::Engines;
use tokio::{
    sync::Notify,
    time::{sleep, timeout_at},
};

use super::{
    engine_health,
    rounds::{Round, Rounds, SHORT_PAUSE},
    signal::{Signal, Signals},
};

/// `hint` says that a container may be running of which the kernel has not told.
pub async fn run(engines: Arc<Engines>, signals: Signals, hint: Arc<Notify>) {
    let mut rounds = Rounds::new(Instant::now());
    loop {
        if engine_health::probe(&engines).await {
            signals.send(Signal::EngineFound);
        }
        let round = rounds.begin(Instant::now());
        if round != Round::Probe {
            for listing in engines.list(round == Round::Urgent).await {
                signals.after_cgroup_events(Signal::Listed(listing));
            }
        }
        sleep(SHORT_PAUSE).await;
        let all_answer = engines.statuses().iter().all(|engine| engine.kind.is_some());
        let until = rounds.next_at(all_answer, Instant::now());
        if timeout_at(until.into(), hint.notified()).await.is_ok() {
            rounds.take_hint();
        }
    }
}
