//! The task that keeps asking the engines whether they are there, and what they run.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout_at},
};

use super::signal::{Signal, Signals};
use crate::workload::engine::Engines;

const SHORT_PAUSE: Duration = Duration::from_secs(1);
const LONG_PAUSE: Duration = Duration::from_secs(5);
/// After a hint: one round in which a container may not be listed yet, and two that list it.
const ROUNDS_AFTER_HINT: u32 = 3;

/// `hint` says that a container may be running of which the kernel has not told.
pub async fn run(engines: Arc<Engines>, signals: Signals, hint: Arc<Notify>) {
    let mut urgent_rounds = ROUNDS_AFTER_HINT;
    let mut list_at = Instant::now();
    loop {
        if engines.probe().await {
            signals.send(Signal::EngineFound);
        }
        if urgent_rounds > 0 || list_at <= Instant::now() {
            list_at = Instant::now() + LONG_PAUSE;
            for listing in engines.list(urgent_rounds > 0).await {
                signals.after_cgroup_events(Signal::Listed(listing));
            }
        }
        urgent_rounds = urgent_rounds.saturating_sub(1);
        sleep(SHORT_PAUSE).await;
        let all_answer = engines.statuses().iter().all(|engine| engine.kind.is_some());
        let until = if all_answer && urgent_rounds == 0 { list_at } else { Instant::now() };
        if timeout_at(until, hint.notified()).await.is_ok() {
            urgent_rounds = ROUNDS_AFTER_HINT;
        }
    }
}
