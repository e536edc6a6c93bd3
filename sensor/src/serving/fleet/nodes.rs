//! The nodes' entries, requests and reports in etcd.

use std::{
    collections::BTreeMap,
    io::{BufReader, Read as _},
    sync::Arc,
};

use anyhow::Result;
use sensor_compliance::Report;
use sensor_etcd::{Client, Operation};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use strum::VariantNames as _;
use utoipa::{
    ToSchema,
    openapi::{Array, Object},
};

use crate::{
    reporting::{health::Feature, schema},
    serving::compliance::{Bench, Overview, State},
};

/// The most that a report may unpack to.
const MAX_REPORT: u64 = 32 << 20;

fn healths() -> Object {
    schema::one_of(["ok", "starting", "degraded", "stale"])
}

fn features() -> Array {
    schema::some_of(Feature::VARIANTS.iter().copied())
}

#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Host {
    pub id: String,
    pub name: String,
    pub version: String,
    /// `ok`, `starting`, `degraded` or `stale`.
    #[schema(schema_with = healths)]
    pub health: String,
    /// The features that are degraded. The node's own `/v1/status` says why.
    #[schema(schema_with = features)]
    pub degraded: Vec<String>,
    /// The revision of the stored policy that it enforces.
    pub policy_revision: u64,
}

/// How one of a node's benchmarks stands, and its latest report.
pub type BenchStatus = (State, Option<Report>);

pub struct Fleet {
    pub(super) client: Arc<Client>,
    /// Without a slash at its end.
    pub(super) prefix: String,
    /// This node's, while it has one.
    pub(super) lease: parking_lot::Mutex<Option<i64>>,
}

pub(super) fn pack(value: &impl Serialize) -> Result<Vec<u8>> {
    Ok(zstd::bulk::compress(&serde_json::to_vec(value)?, 3)?)
}

fn unpack<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    Ok(serde_json::from_reader(BufReader::new(zstd::Decoder::new(bytes)?.take(MAX_REPORT)))?)
}

impl Fleet {
    /// The prefix of one node's keys of one kind. A name cannot reach into another's.
    pub(super) fn keys(&self, kind: &str, node: &str) -> String {
        format!(
            "{}/{kind}/{}/",
            self.prefix,
            String::from_iter(form_urlencoded::byte_serialize(node.as_bytes()))
        )
    }

    async fn hosts_under(&self, prefix: &str) -> Result<Vec<Host>> {
        let (mut entries, _) = self.client.get_under(prefix).await?;
        // During an upgrade a node has two sensors, and the newer speaks for it.
        entries.sort_by_key(|entry| entry.created);
        let hosts =
            entries.iter().filter_map(|entry| serde_json::from_slice::<Host>(&entry.value).ok());
        Ok(BTreeMap::from_iter(hosts.map(|host| (host.id.clone(), host))).into_values().collect())
    }

    pub async fn hosts(&self) -> Result<Vec<Host>> {
        self.hosts_under(&format!("{}/nodes/", self.prefix)).await
    }

    pub async fn has(&self, node: &str) -> Result<bool> {
        Ok(!self.hosts_under(&self.keys("nodes", node)).await?.is_empty())
    }

    /// The request stays until the node has taken it.
    pub async fn request(&self, node: &str, bench: Bench) -> Result<()> {
        let request = Operation::put(&(self.keys("requests", node) + bench.key()), "", 0);
        self.client.write(None, vec![request]).await.map(drop)
    }

    pub async fn bench_status(&self, node: &str, bench: Bench) -> Result<BenchStatus> {
        // In this order, as the node takes a request and tells that it is scheduled in one step.
        let is_requested =
            self.client.get(&(self.keys("requests", node) + bench.key())).await?.is_some();
        let (entries, _) = self
            .client
            .get_under(&format!("{}{}/", self.keys("reports", node), bench.key()))
            .await?;
        let Some(entry) = entries.into_iter().max_by_key(|entry| entry.created) else {
            return Ok((if is_requested { State::Scheduled } else { State::Idle }, None));
        };
        let (state, report) = unpack(&entry.value)?;
        Ok((if is_requested { State::Scheduled } else { state }, report))
    }

    /// The values under a prefix. Of the keys that differ only in their lease, the newest counts.
    async fn newest_under<T: DeserializeOwned + Send + 'static>(
        &self,
        prefix: &str,
    ) -> Result<Vec<T>> {
        let (mut entries, _) = self.client.get_under(prefix).await?;
        entries.sort_by_key(|entry| entry.created);
        let without_lease = |mut key: Vec<u8>| {
            key.truncate(key.iter().rposition(|it| *it == b'/').unwrap_or(0));
            key
        };
        let newest =
            BTreeMap::from_iter(entries.into_iter().map(|it| (without_lease(it.key), it.value)));
        tokio::task::spawn_blocking(move || newest.values().map(|it| unpack(it)).collect()).await?
    }

    pub async fn overviews(&self) -> Result<Vec<Overview>> {
        self.newest_under(&format!("{}/overviews/", self.prefix)).await
    }

    /// The reports of the containers whose id begins with `id`, or is that if it `is_whole`.
    pub async fn container_reports(&self, id: &str, is_whole: bool) -> Result<Vec<Report>> {
        let keys = self.keys("containers", id);
        match self.newest_under(&keys).await? {
            none if none.is_empty() && !is_whole => {
                self.newest_under(keys.trim_end_matches('/')).await
            }
            exact => Ok(exact),
        }
    }

    /// Takes the node off the list at once, and not when its lease runs out.
    pub async fn leave(&self) {
        let lease = self.lease.lock().take();
        if let Some(lease) = lease {
            let _ = self.client.revoke(lease).await;
        }
    }
}
