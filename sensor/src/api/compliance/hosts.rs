//! The nodes, and their benchmarks. In a fleet, any node answers for any other.

use std::sync::Arc;

use axum::{Extension, Json, extract::State};
use serde::Serialize;
use utoipa::ToSchema;

use super::reports::{Filter, select};
use crate::{
    api::{
        Reply, Role, Sensor, Shared,
        error::{ApiError, Code, unreadable},
        extract::{Params, Segment},
        listing::{Listing, Paging},
        off_thread,
    },
    compliance::{self, Bench, Item, Report},
    fleet::{Fleet, Host, Standing},
};

fn unreachable(error: anyhow::Error) -> ApiError {
    Code::Cluster.with(format!("etcd cannot be reached: {error:#}"))
}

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
            _ => Err(Code::NotFound
                .with(format!("there is no node {id}; this one is {}, or `self`", sensor.node.id))),
        }
    }

    async fn request(&self, bench: Bench) -> Result<(), ApiError> {
        match self {
            Self::Local(sensor) => sensor.compliance.request(bench),
            Self::Remote(fleet, id) => fleet.request(id, bench).await.map_err(unreachable)?,
        }
        Ok(())
    }

    async fn standing(&self, bench: Bench) -> Result<Standing, ApiError> {
        match self {
            Self::Local(sensor) => {
                let compliance = Arc::clone(&sensor.compliance);
                off_thread(move || compliance.standing(bench).map_err(unreadable)).await
            }
            Self::Remote(fleet, id) => fleet.standing(id, bench).await.map_err(unreachable),
        }
    }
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
    run_timestamp: i64,
    run_at: String,
    cis_version: String,
    items: Vec<Item>,
}

/// A node's latest report of `docker` or `kubernetes`
#[utoipa::path(get, path = "/v1/bench/host/{id}/{bench}", params(Filter), responses((status = OK, body = BenchReport)))]
pub async fn bench(
    State(sensor): Shared,
    Segment((id, bench)): Segment<(String, String)>,
    Extension(role): Extension<Role>,
    Params(filter): Params<Filter>,
) -> Reply<BenchReport> {
    let node = Node::of(&sensor, id).await?;
    let bench = bench_named(&bench)?;
    match node.standing(bench).await? {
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
            let Report {
                run_timestamp,
                run_at,
                docker_cis_version,
                kubernetes_cis_version,
                mut items,
            } = off_thread(move || select(&sensor, report, &filter)).await?;
            items.sort_by_key(|item| item.kind == "worker");
            let cis_version =
                if bench == Bench::Docker { docker_cis_version } else { kubernetes_cis_version };
            Ok(Json(BenchReport { run_timestamp, run_at, cis_version, items }))
        }
    }
}

/// A node's report of both benchmarks and its custom checks
#[utoipa::path(get, path = "/v1/host/{id}/compliance", params(Filter), responses((status = OK, body = Report)))]
pub async fn report(
    State(sensor): Shared,
    Segment(id): Segment,
    Params(filter): Params<Filter>,
) -> Reply<Report> {
    let node = Node::of(&sensor, id).await?;
    let mut all = Report::default();
    // Kubernetes comes last, as its report knows its benchmark's version.
    for bench in [Bench::Custom, Bench::Docker, Bench::Kubernetes] {
        let (_, Some(mut report)) = node.standing(bench).await? else { continue };
        report.items.append(&mut all.items);
        if report.run_timestamp < all.run_timestamp {
            report.run_timestamp = all.run_timestamp;
            report.run_at = all.run_at;
        }
        all = report;
    }
    off_thread(move || select(&sensor, all, &filter).map(Json)).await
}
