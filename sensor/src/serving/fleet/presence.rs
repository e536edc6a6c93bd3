//! Keeps this node's entry and reports in etcd, under a lease, and takes the requests for it.

use std::{
    collections::BTreeMap,
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use sensor_backoff::jitter;
use sensor_etcd::{KeyValue, Operation};
use tokio::{
    task::spawn_blocking,
    time::{sleep, timeout},
};

use super::{
    Fleet, Host,
    nodes::pack,
    renewal::{LEASE, Renewal},
};
use crate::{
    discovery::Containers,
    reporting::health::{self, Feature},
    serving::compliance::{self, Bench},
    sources::control::Control,
};

/// An entry is written at most this often, as every node writes one after each change of policy.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// The parts of this node that others can ask about.
#[derive(Clone)]
pub struct Local {
    pub name: String,
    pub containers: Containers,
    pub control: Arc<Control>,
    pub compliance: Arc<compliance::Service>,
}

impl Local {
    pub fn is_ready(&self) -> bool {
        self.containers.is_ready() && self.control.has_policy()
    }

    pub fn host(&self) -> Host {
        let progress = self.control.progress.borrow().clone();
        let mut degraded: Vec<_> =
            health::degradations().into_iter().map(|it| it.feature.to_owned()).collect();
        degraded.dedup();
        let health = match () {
            () if progress.is_stale() => "stale",
            () if !self.is_ready() => "starting",
            () if !degraded.is_empty() => "degraded",
            () => "ok",
        };
        Host {
            id: self.name.clone(),
            name: self.name.clone(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            health: health.to_owned(),
            degraded,
            policy_revision: progress.enforced,
        }
    }
}

pub async fn keep_registered(fleet: Arc<Fleet>, local: Local) {
    // What etcd has under the lease. It outlasts a connection, so a new one need send nothing.
    let mut published = Published::default();
    loop {
        let Err(error) = serve(&fleet, &local, &mut published).await;
        health::degrade(Feature::Fleet, "", format!("other nodes may not see this one: {error:#}"));
        sleep(jitter(POLL_INTERVAL)).await;
    }
}

/// Renews the lease and takes requests, until etcd fails.
async fn serve(fleet: &Fleet, local: &Local, published: &mut Published) -> Result<Infallible> {
    let requests = fleet.keys("requests", &local.name);
    let (mut asked, at) = fleet.client.get_under(&requests).await?;
    let mut watcher = fleet.client.watch(&requests, at).await?;
    let mut renewal = Renewal::default();
    loop {
        if renewal.is_due(Instant::now()) {
            let current = *fleet.lease.lock();
            if current.is_none() || !fleet.client.renew(current.unwrap_or_default()).await? {
                let lease = fleet.client.grant(LEASE).await?;
                *fleet.lease.lock() = Some(lease);
                *published = Published::default();
            }
            renewal.note_done(Instant::now());
            health::recover(Feature::Fleet, "");
        }
        publish(fleet, local, published, &asked).await?;
        let events = timeout(POLL_INTERVAL, watcher.next()).await.unwrap_or(Ok(Vec::new()))?;
        asked =
            events.into_iter().filter(|event| !event.deleted).map(|event| event.entry).collect();
    }
}

/// Takes the requests, and writes what has changed.
async fn publish(
    fleet: &Fleet,
    local: &Local,
    published: &mut Published,
    asked: &[KeyValue],
) -> Result<()> {
    let Some(lease) = *fleet.lease.lock() else { return Ok(()) };
    let mut operations = Vec::new();
    let mut now = published.clone();
    let host = local.host();
    if now.host.replace(host.clone()).as_ref() != Some(&host) {
        operations.push(Operation::put(
            &format!("{}{lease:x}", fleet.keys("nodes", &local.name)),
            serde_json::to_vec(&host)?,
            lease,
        ));
    }
    for bench in Bench::ALL {
        let request = fleet.keys("requests", &local.name) + bench.key();
        if asked.iter().any(|entry| entry.key == request.as_bytes()) {
            local.compliance.request(bench);
            operations.push(Operation::delete(&request));
        }
        let changes = local.compliance.changes(bench);
        if now.reports.insert(bench, changes) != Some(changes) {
            let compliance = Arc::clone(&local.compliance);
            let packed = move || pack(&compliance.bench_status(bench)?);
            let key = format!("{}{}/{lease:x}", fleet.keys("reports", &local.name), bench.key());
            operations.push(Operation::put(&key, spawn_blocking(packed).await??, lease));
        }
    }
    if !operations.is_empty() {
        fleet.client.write(None, operations).await?;
    }
    *published = now;
    Ok(())
}

#[derive(Clone, Default)]
struct Published {
    host: Option<Host>,
    reports: BTreeMap<Bench, u64>,
}
