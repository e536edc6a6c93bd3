//! Waits until the sensor has caught up.

use std::{sync::Arc, time::Duration};

use axum::extract::State;
use tokio::{
    task::spawn_blocking,
    time::{Instant, timeout_at},
};

use super::{
    Sensor, Shared,
    error::{ApiError, Code},
};

/// How long a flush waits, all steps together.
const LIMIT: Duration = Duration::from_secs(5);
/// The later steps get this long even if an earlier one has used up the limit. So a hung volume does not
/// keep back the incidents of other workloads. One that never pauses needs over 2 s.
const LEAST_FOR_WATCHERS: Duration = Duration::from_secs(3);
const LEAST_FOR_STORES: Duration = Duration::from_secs(1);
/// How many unfinished things the error names.
const NAMED: usize = 8;

/// Follows the way of an event through the sensor's queues. Gives what has not ended in time.
async fn unfinished(sensor: &Sensor) -> Vec<String> {
    let mut unfinished = Vec::new();
    let deadline = Instant::now() + LIMIT;
    if timeout_at(deadline, sensor.observer.flush()).await.is_err() {
        unfinished.push("the kernel's events".to_owned());
    }

    let deadline = deadline.max(Instant::now() + LEAST_FOR_WATCHERS);
    for (workload, flush) in sensor.containers.flush().await {
        if timeout_at(deadline, flush.over()).await.is_err() {
            unfinished.push(format!("the changes of {workload}"));
        }
    }

    let deadline = deadline.max(Instant::now() + LEAST_FOR_STORES);
    let learned = sensor.outbox.flush();
    let reporter = Arc::clone(&sensor.reporter);
    if !spawn_blocking(move || reporter.flush(deadline.into_std())).await.unwrap_or(false) {
        unfinished.push("storing and printing incidents".to_owned());
    }
    if timeout_at(deadline, learned.over()).await.is_err() {
        unfinished.push("storing what was learned".to_owned());
    }
    unfinished
}

/// Wait until all that has happened so far is reported, and what it has taught is in force
#[utoipa::path(post, path = "/v1/flush", responses((status = OK)))]
pub async fn flush(State(sensor): Shared) -> Result<(), ApiError> {
    let mut unfinished = unfinished(&sensor).await;
    if unfinished.is_empty() {
        return Ok(());
    }
    let more = unfinished.drain(NAMED.min(unfinished.len())..).count();
    unfinished.extend((more > 0).then(|| format!("and {more} more")));
    Err(Code::Busy.with(format!("the sensor is still busy with {}", unfinished.join(", "))))
}
