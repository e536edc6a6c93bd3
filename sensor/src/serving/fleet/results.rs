//! Keeps the reports of this node's containers, and its overview, in etcd under the node's lease.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::{Result, ensure};
use sensor_compliance::{Item, Level, Report};
use sensor_etcd::Operation;
use tokio::{task::spawn_blocking, time::sleep};

use super::nodes::{Fleet, pack};
use crate::{
    reporting::health::{self, Feature},
    serving::compliance::Service,
};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// A write is full with this many reports, or once it has this many bytes. No value is larger than
/// that. etcd takes 128 operations and 1.5 MiB.
const MAX_REPORTS: usize = 64;
const MAX_BYTES: usize = 512 << 10;

/// What etcd has under one lease.
#[derive(Clone, Default)]
struct Published {
    lease: i64,
    /// By id, the version of each container's report.
    containers: BTreeMap<String, u64>,
    /// The count of changes up to which it has everything.
    changes: Option<u64>,
}

/// A report that is too large has an ERROR in place of each result with a message.
fn pack_report(mut report: Report) -> Result<Vec<u8>> {
    let whole = pack(&report)?;
    if whole.len() <= MAX_BYTES {
        return Ok(whole);
    }
    let cause = "its findings are too long for etcd; ask the container's own node";
    for item in report.items.iter_mut().filter(|item| !item.message.is_empty()) {
        *item = Item {
            location: None,
            evidence: None,
            ..item.with(Level::Error, vec![cause.to_owned()])
        };
    }
    report.items.dedup_by(|a, b| (&a.test_number, &a.group) == (&b.test_number, &b.group));
    pack(&report)
}

impl Published {
    /// The next writes, which are taken as done. The overview comes after the reports that it names.
    fn next_writes(
        &mut self,
        fleet: &Fleet,
        compliance: &Service,
        node: &str,
    ) -> Result<Vec<Operation>> {
        let lease = self.lease;
        let changes = compliance.overview_changes();
        let versions = compliance.reports.container_versions()?;
        let new = versions.iter().filter(|(id, version)| self.containers.get(*id) != Some(version));
        let gone = self.containers.keys().filter(|id| !versions.contains_key(*id));
        let due: Vec<_> = new.map(|(id, _)| id).chain(gone).take(MAX_REPORTS).cloned().collect();
        if due.is_empty() {
            let overview = pack(&compliance.overview(node)?)?;
            ensure!(
                overview.len() <= 2 * MAX_BYTES,
                "the list of its failures is too long for etcd"
            );
            self.changes = Some(changes);
            let key = format!("{}{lease:x}", fleet.keys("overviews", node));
            return Ok(vec![Operation::put(&key, overview, lease)]);
        }
        let node = String::from_iter(form_urlencoded::byte_serialize(node.as_bytes()));
        let mut writes = Vec::new();
        let mut bytes = 0;
        for id in due {
            let key = format!("{}{node}/{lease:x}", fleet.keys("containers", &id));
            match versions.get(&id).zip(compliance.reports.container_report(&id)?) {
                Some((version, report)) => {
                    let packed = pack_report(report)?;
                    bytes += packed.len();
                    writes.push(Operation::put(&key, packed, lease));
                    self.containers.insert(id, *version);
                }
                None => {
                    writes.push(Operation::delete(&key));
                    self.containers.remove(&id);
                }
            }
            if bytes >= MAX_BYTES {
                break;
            }
        }
        Ok(writes)
    }
}

/// It runs beside the task that renews the lease, so that no report delays a renewal.
pub async fn keep_published(fleet: Arc<Fleet>, compliance: Arc<Service>, node: String) {
    let mut published = Published::default();
    loop {
        let lease = *fleet.lease.lock();
        let Some(lease) = lease.filter(|lease| {
            (published.lease, published.changes) != (*lease, Some(compliance.overview_changes()))
        }) else {
            sleep(POLL_INTERVAL).await;
            continue;
        };
        let mut next = if lease == published.lease {
            published.clone()
        } else {
            Published { lease, ..Published::default() }
        };
        let own_fleet = Arc::clone(&fleet);
        let compliance = Arc::clone(&compliance);
        let node = node.clone();
        let step = async {
            let prepare =
                move || next.next_writes(&own_fleet, &compliance, &node).map(|it| (it, next));
            let (writes, next) = spawn_blocking(prepare).await??;
            fleet.client.write(None, writes).await.map(|_| next)
        };
        match step.await {
            Ok(next) => {
                published = next;
                health::recover(Feature::Fleet, "compliance");
            }
            Err(error) => {
                let reason = format!("other nodes may show old results of this one: {error:#}");
                health::degrade(Feature::Fleet, "compliance", reason);
                sleep(POLL_INTERVAL).await;
            }
        }
    }
}
