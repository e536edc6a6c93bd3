//! Keeps this node's entry and reports in etcd, under a lease, and takes the requests for it.

use std::{collections::BTreeMap, convert::Infallible, sync::Arc, time::Duration};

use anyhow::Result;
use sensor_etcd::{KeyValue, Operation};
use tokio::{
    task::spawn_blocking,
    time::{Instant, sleep, timeout},
};

use super::{Fleet, Host};
use crate::{
    compliance::{self, Bench},
    control::{self, Control},
    health::{self, Feature},
    watch::Watch,
};

const LEASE: Duration = Duration::from_secs(15);
/// A connection that has gone silent is noticed at the next renewal.
const RENEWAL: Duration = Duration::from_secs(3);
/// An entry is written at most this often, as every node writes one after each change of policy.
const LOOK: Duration = Duration::from_secs(1);

/// The parts of this node that others can ask about.
#[derive(Clone)]
pub struct Local {
    pub name: String,
    pub watch: Arc<Watch>,
    pub control: Arc<Control>,
    pub compliance: Arc<compliance::Service>,
}

impl Local {
    pub fn is_ready(&self) -> bool {
        self.watch.is_ready() && self.control.has_policy()
    }

    pub fn host(&self) -> Host {
        let progress = self.control.progress.borrow().clone();
        let mut degraded: Vec<_> =
            health::degradations().into_iter().map(|it| it.feature.to_owned()).collect();
        degraded.dedup();
        let health = match () {
            () if progress.stale.is_some() => "stale",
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

impl Fleet {
    pub async fn attend(self: Arc<Self>, local: Local) {
        // What etcd has under the lease. It outlasts a connection, so a new one need send nothing.
        let mut told = Told::default();
        loop {
            let Err(error) = self.attend_once(&local, &mut told).await;
            health::degrade(
                Feature::Fleet,
                "",
                format!("other nodes may not see this one: {error:#}"),
            );
            sleep(control::jitter(LOOK)).await;
        }
    }

    async fn attend_once(&self, local: &Local, told: &mut Told) -> Result<Infallible> {
        let requests = self.keys("requests", &local.name);
        let (mut asked, at) = self.client.get_under(&requests).await?;
        let (mut watcher, mut renew_at) = (self.client.watch(&requests, at).await?, Instant::now());
        loop {
            if renew_at <= Instant::now() {
                let held = *self.lease.lock();
                if held.is_none() || !self.client.renew(held.unwrap_or_default()).await? {
                    let lease = self.client.grant(LEASE).await?;
                    (*self.lease.lock(), *told) = (Some(lease), Told::default());
                }
                renew_at = Instant::now() + RENEWAL;
                health::recover(Feature::Fleet, "");
            }
            self.tell(local, told, &asked).await?;
            let events = timeout(LOOK, watcher.next()).await.unwrap_or(Ok(Vec::new()))?;
            asked = events
                .into_iter()
                .filter(|event| !event.deleted)
                .map(|event| event.entry)
                .collect();
        }
    }

    /// Takes the requests, and writes what has changed.
    async fn tell(&self, local: &Local, told: &mut Told, asked: &[KeyValue]) -> Result<()> {
        let Some(lease) = *self.lease.lock() else { return Ok(()) };
        let (mut operations, mut now) = (Vec::new(), told.clone());
        let host = local.host();
        if now.host.replace(host.clone()).as_ref() != Some(&host) {
            operations.push(Operation::put(
                &format!("{}{lease:x}", self.keys("nodes", &local.name)),
                serde_json::to_vec(&host)?,
                lease,
            ));
        }
        for bench in Bench::ALL {
            let request = self.keys("requests", &local.name) + bench.key();
            if asked.iter().any(|entry| entry.key == request.as_bytes()) {
                local.compliance.request(bench);
                operations.push(Operation::delete(&request));
            }
            let changes = local.compliance.changes(bench);
            if now.reports.insert(bench, changes) != Some(changes) {
                let compliance = Arc::clone(&local.compliance);
                let pack = move || {
                    anyhow::Ok(zstd::bulk::compress(
                        &serde_json::to_vec(&compliance.standing(bench)?)?,
                        3,
                    )?)
                };
                let key = format!("{}{}/{lease:x}", self.keys("reports", &local.name), bench.key());
                operations.push(Operation::put(&key, spawn_blocking(pack).await??, lease));
            }
        }
        if !operations.is_empty() {
            self.client.write(None, operations).await?;
        }
        *told = now;
        Ok(())
    }
}

#[derive(Clone, Default)]
struct Told {
    host: Option<Host>,
    reports: BTreeMap<Bench, u64>,
}
