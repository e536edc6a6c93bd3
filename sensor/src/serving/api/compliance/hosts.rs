//! The nodes, and their benchmarks. In a fleet, any node answers for any other.

use std::sync::Arc;

use axum::{Extension, Json, extract::State, response::Response};
use sensor_compliance::{Item, Report, Summary};
use serde::Serialize;
use utoipa::ToSchema;

use super::shown::{Wanted, show};
use crate::serving::{
    api::{
        Reply, Role, Sensor, Shared,
        error::{ApiError, Code, unreachable, unreadable},
        extract::{Params, Segment},
        listing::{Listing, Paging},
        off_thread,
    },
    compliance::{self, Bench},
    fleet::{BenchStatus, Fleet, Host},
};

enum Node {
    Local(Arc<Sensor>),
    Remote(Arc<Fleet>, String),
}

impl Node {
    async fn of(sensor: &Arc<Sensor>, id: String) -> Result<Self, ApiError> {
        match &sensor.fleet {
            _ if sensor.is_called(&id) => Ok(Self::Local(Arc::clone(sensor))),
            Some(fleet) if fleet.has(&id).await.map_err(unreachable)? => {
                Ok(Self::Remote(Arc::clone(fleet), id))
            }
            _ => Err(no_such_node(sensor, &id)),
        }
    }

    async fn request(&self, bench: Bench) -> Result<(), ApiError> {
        match self {
            Self::Local(sensor) => sensor.compliance.request(bench),
            Self::Remote(fleet, id) => fleet.request(id, bench).await.map_err(unreachable)?,
        }
        Ok(())
    }

    async fn bench_status(&self, bench: Bench) -> Result<BenchStatus, ApiError> {
        match self {
            Self::Local(sensor) => {
                let compliance = Arc::clone(&sensor.compliance);
                off_thread(move || compliance.bench_status(bench).map_err(unreadable)).await
            }
            Self::Remote(fleet, id) => fleet.bench_status(id, bench).await.map_err(unreachable),
        }
    }
}

fn no_such_node(sensor: &Sensor, id: &str) -> ApiError {
    Code::NotFound.with(format!("there is no node {id}; this one is {}, or `self`", sensor.node.id))
}

fn name_of(sensor: &Sensor, id: &str) -> String {
    if sensor.is_called(id) { sensor.node.name.clone() } else { id.to_owned() }
}

fn bench_named(name: &str) -> Result<Bench, ApiError> {
    let found = [Bench::Docker, Bench::Kubernetes].into_iter().find(|bench| bench.key() == name);
    found.ok_or_else(|| Code::NoSuchUrl.with("the benchmarks are docker and kubernetes"))
}

#[derive(Serialize, ToSchema)]
pub struct Hosts {
    hosts: Vec<Host>,
}

/// The nodes of the fleet, or this one alone
#[utoipa::path(get, path = "/v1/host", params(Paging), responses((status = OK, body = Hosts)))]
pub async fn list(State(sensor): Shared, listing: Listing) -> Reply<Hosts> {
    let mut hosts = match &sensor.fleet {
        Some(fleet) => fleet.hosts().await.map_err(unreachable)?,
        None => Vec::new(),
    };
    hosts.retain(|host| host.id != sensor.node.id);
    hosts.push(sensor.local().host());
    hosts.sort_by(|a, b| a.id.cmp(&b.id));
    Ok(Json(Hosts { hosts: listing.select(hosts)? }))
}

#[derive(Serialize, ToSchema)]
pub struct OneHost {
    host: Host,
}

/// One node, by its id or as `self`
#[utoipa::path(get, path = "/v1/host/{id}", responses((status = OK, body = OneHost)))]
pub async fn one(State(sensor): Shared, Segment(id): Segment) -> Reply<OneHost> {
    let host = match &sensor.fleet {
        _ if sensor.is_called(&id) => Some(sensor.local().host()),
        Some(fleet) => fleet.hosts().await.map_err(unreachable)?.into_iter().find(|it| it.id == id),
        None => None,
    };
    Ok(Json(OneHost { host: host.ok_or_else(|| no_such_node(&sensor, &id))? }))
}

/// Schedule a run of `docker` or `kubernetes` on a node
#[utoipa::path(post, path = "/v1/bench/host/{id}/{bench}", responses((status = OK)))]
pub async fn schedule(
    State(sensor): Shared,
    Segment((id, bench)): Segment<(String, String)>,
) -> Result<(), ApiError> {
    Node::of(&sensor, id).await?.request(bench_named(&bench)?).await
}

#[derive(Serialize, ToSchema)]
pub struct BenchReport {
    summary: Summary,
    run_timestamp: i64,
    run_at: String,
    cis_version: String,
    items: Vec<Item>,
}

/// A node's latest report of `docker` or `kubernetes`
#[utoipa::path(get, path = "/v1/bench/host/{id}/{bench}", params(Wanted), responses((status = OK, content(
    (BenchReport = "application/json"), (String = "text/html"), (String = "text/csv"), (String = "text/plain"),
    (String = "application/xml"), (Object = "application/sarif+json")
))))]
pub async fn bench(
    State(sensor): Shared,
    Segment((id, bench)): Segment<(String, String)>,
    Extension(role): Extension<Role>,
    Params(wanted): Params<Wanted>,
) -> Result<Response, ApiError> {
    let title = name_of(&sensor, &id);
    let node = Node::of(&sensor, id).await?;
    let bench = bench_named(&bench)?;
    match node.bench_status(bench).await? {
        (compliance::State::Scheduled | compliance::State::Running, _) => {
            Err(Code::InUse.with("the benchmark is scheduled or running"))
        }
        (compliance::State::Failed(cause), _) => Err(Code::Benchmark.with(cause)),
        (_, None) if role < Role::Admin => Err(Code::ReadFailed.with("there is no report yet")),
        (_, None) => node
            .request(bench)
            .await
            .and(Err(Code::ReadFailed.with("there is no report yet; a run is now scheduled"))),
        (_, Some(report)) => {
            let as_json = move |report: Report| {
                let Report { summary, run_timestamp, run_at, mut items, .. } = report;
                items.sort_by_key(|item| item.kind == "worker");
                let cis_version = match bench {
                    Bench::Docker => report.docker_cis_version,
                    _ => report.kubernetes_cis_version,
                };
                BenchReport { summary, run_timestamp, run_at, cis_version, items }
            };
            show(sensor, report, wanted, title, as_json).await
        }
    }
}

/// A node's report of both benchmarks and its custom checks
#[utoipa::path(get, path = "/v1/host/{id}/compliance", params(Wanted), responses((status = OK, content(
    (Report = "application/json"), (String = "text/html"), (String = "text/csv"), (String = "text/plain"),
    (String = "application/xml"), (Object = "application/sarif+json")
))))]
pub async fn report(
    State(sensor): Shared,
    Segment(id): Segment,
    Params(wanted): Params<Wanted>,
) -> Result<Response, ApiError> {
    let title = name_of(&sensor, &id);
    let node = Node::of(&sensor, id).await?;
    let mut all = Report::default();
    // Kubernetes comes last, as its report knows its benchmark's version.
    for bench in [Bench::Custom, Bench::Docker, Bench::Kubernetes] {
        let (state, report) = node.bench_status(bench).await?;
        let remark = match (state, &report) {
            (compliance::State::Failed(cause), _) => Some(format!("have failed: {cause}")),
            (_, None) if bench != Bench::Custom => Some("have not run yet".to_owned()),
            _ => None,
        };
        all = report.into_iter().fold(all, Report::join);
        all.summary.recognised.extend(remark.map(|it| format!("the {} checks {it}", bench.key())));
    }
    show(sensor, all, wanted, title, |report| report).await
}
