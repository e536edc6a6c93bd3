//! How the sensor is doing.

use axum::{
    Json,
    extract::State,
    http::{StatusCode, header::CONTENT_TYPE},
    response::IntoResponse,
};
use sensor_text::keyword::Keyword as _;
use serde::Serialize;
use utoipa::ToSchema;

use super::Shared;
use crate::{
    enforcement::features::KernelFeatures,
    reporting::{
        health::{self, Degradation},
        metrics::{METRICS, MODES, STATES},
    },
    serving::compliance,
    workload::Unidentified,
};

#[derive(Serialize, ToSchema)]
pub struct Status {
    version: &'static str,
    /// The process that decides.
    pid: u32,
    node: String,
    ready: bool,
    kernel: String,
    features: KernelFeatures,
    policy: PolicyStatus,
    runtimes: Vec<sensor_engines::Status>,
    #[schema(value_type = Object)]
    compliance: std::collections::BTreeMap<compliance::Bench, compliance::State>,
    degraded: Vec<Degradation>,
    /// The containers that no known engine has claimed within 10 s. They are not guarded.
    unidentified: Vec<Unidentified>,
    /// Set by `--cgroup-prefix`. Containers are not looked for in other cgroups.
    cgroup_prefix: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct PolicyStatus {
    /// `embedded`, `etcd` or `kubernetes`.
    store: &'static str,
    /// The revision of the stored policy that is in force.
    revision: u64,
    /// The store's policy may be another. `degraded` says why.
    stale: bool,
}

/// The version, the kernel features in use, and whatever is degraded
#[utoipa::path(get, path = "/v1/status", responses((status = OK, body = Status)))]
pub async fn status(State(sensor): Shared) -> Json<Status> {
    let progress = sensor.control.progress.borrow().clone();
    Json(Status {
        version: env!("CARGO_PKG_VERSION"),
        pid: std::process::id(),
        node: sensor.node.name.clone(),
        ready: sensor.local().is_ready(),
        policy: PolicyStatus {
            store: match (&sensor.fleet, progress.cluster) {
                (Some(_), _) => "etcd",
                (_, Some(_)) => "kubernetes",
                _ => "embedded",
            },
            revision: progress.enforced,
            stale: progress.is_stale(),
        },
        kernel: sensor_kernel::system::release(),
        features: sensor.features,
        runtimes: sensor.engines.statuses(),
        compliance: sensor.compliance.states(),
        degraded: health::degradations(),
        unidentified: sensor.containers.unidentified(),
        cgroup_prefix: sensor.openers.tracker.cgroups.narrowed_to(),
    })
}

/// 200 while the sensor decides
#[utoipa::path(get, path = "/healthz", responses((status = OK, body = String, content_type = "text/plain")))]
pub async fn health() -> &'static str {
    // A thread that panics ends the process, so whoever can answer this is deciding.
    "ok\n"
}

/// 200 once every running container that can be armed is
#[utoipa::path(get, path = "/readyz", responses((status = OK, body = String, content_type = "text/plain"), (status = 503, body = String, content_type = "text/plain")))]
pub async fn readiness(State(sensor): Shared) -> (StatusCode, &'static str) {
    if !sensor.control.has_policy() {
        (StatusCode::SERVICE_UNAVAILABLE, "this node has never had its fleet's policy\n")
    } else if sensor.containers.is_ready() {
        (StatusCode::OK, "ok\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "not every running container is armed\n")
    }
}

/// Metrics for Prometheus
#[utoipa::path(get, path = "/metrics", responses((status = OK, body = String, content_type = "text/plain")))]
pub async fn metrics(State(sensor): Shared) -> impl IntoResponse {
    let containers =
        sensor.containers.guards().into_iter().filter(|guard| !guard.workload.is_host());
    let containers: Vec<_> =
        containers.map(|guard| [guard.plan().mode.word(), guard.state().word()]).collect();
    for labels in MODES.into_iter().flat_map(|mode| STATES.map(|state| [mode, state])) {
        let count = containers.iter().filter(|container| **container == labels).count();
        METRICS.containers.with_label_values(&labels).set(count as i64);
    }
    for (map, entries) in sensor.openers.tracker.tables.iter().flat_map(|tables| tables.sizes()) {
        METRICS.ebpf_entries.with_label_values(&[map]).set(entries as i64);
    }
    for (sink, backlog) in sensor.reporter.log.backlogs() {
        METRICS.sink_backlog.with_label_values(&[sink]).set(backlog as i64);
    }
    METRICS.unidentified.set(sensor.containers.unidentified().len() as i64);
    METRICS.marks.set(sensor.marks.count() as i64);
    ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], METRICS.render())
}
