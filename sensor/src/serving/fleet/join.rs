//! Joining: which policy is in force until etcd answers, and what the node brings along.

use std::{sync::Arc, time::Duration};

use anyhow::{Result, anyhow};
use parking_lot::Mutex;
use sensor_backoff::jitter;
use sensor_etcd::{Client, Unacceptable};
use sensor_policy::Policy;
use sensor_store::{
    Continuity, Database, Edit, Etcd, PolicyStore as _, StateDir, Stored, policy_id,
};

use super::Fleet;
use crate::{
    reporting::health::{self, Feature},
    sources::control::{Mirror, Source},
};

/// The kind of the documents that say which prefixes the node's groups were imported into.
const IMPORTED: &str = "imported";
const RETRY: Duration = Duration::from_secs(2);

pub struct Settings {
    pub etcd: sensor_etcd::Options,
    pub prefix: String,
    pub import: bool,
}

/// What the node has, and the fleet lacks. Where both have a group or a setting, the fleet's stays.
fn additions(own: &Stored, fleet: &Stored) -> Result<Vec<Edit>> {
    let is_new = |edit: &Edit| match edit {
        Edit::Put(group) => !fleet.groups.contains_key(&group.name),
        Edit::Set(name, _) => !fleet.settings.contains_key(name),
        Edit::Learn(_) => true,
        Edit::Delete(_) | Edit::Forget(_) => false,
    };
    let mut merged = fleet.clone();
    Stored::default()
        .edits_to(own)
        .iter()
        .filter(|edit| is_new(edit))
        .for_each(|edit| merged.apply(edit));
    Policy::default().with_stored(merged.groups.values())?;
    for edit in merged.edits_to(own) {
        if let Edit::Put(group) = edit {
            tracing::warn!(
                group = group.name,
                "not imported: the fleet has another group of this name"
            );
        }
    }
    Ok(fleet.edits_to(&merged))
}

struct Import {
    etcd: Arc<Etcd>,
    prefix: String,
    database: Arc<Mutex<Database>>,
    own: Arc<Stored>,
    copy: Arc<Stored>,
}

impl Import {
    /// The node's own groups are imported once, or those that were deleted since would come back.
    /// An etcd that has lost the policy, or its latest changes, gets the node's copy instead.
    fn edits(&self, fleet: &Stored) -> Result<Option<Vec<Edit>>> {
        let (mut edits, last) = match policy_id::continuity(fleet, &self.copy) {
            Continuity::Lost | Continuity::Older => {
                (fleet.edits_to(&self.copy), Some(policy_id::restore(&self.copy)))
            }
            Continuity::Foreign => return Ok(None),
            Continuity::Unbroken
                if self.database.lock().document(IMPORTED, &self.prefix)?.is_some() =>
            {
                return Ok(None);
            }
            Continuity::Unbroken => (additions(&self.own, fleet)?, policy_id::assign(fleet)),
        };
        edits.retain(|edit| !policy_id::is_set_by(edit));
        edits.extend(last);
        Ok(Some(edits))
    }

    async fn once(&self) -> Result<()> {
        let (fleet, _) = self.etcd.load().await?;
        let Some(edits) = self.edits(&fleet)? else { return Ok(()) };
        let count = edits.len();
        if count > 0 {
            let made = self.etcd.commit(fleet.revision, &edits).await?;
            made.ok_or_else(|| anyhow!("another node has written meanwhile"))?;
        }
        tracing::info!(count, "imported this node's groups, learned applications and settings");
        self.database.lock().put_document(IMPORTED, &self.prefix, "{}")
    }

    async fn until_done(self) {
        while let Err(error) = self.once().await {
            // The node must follow the fleet all the same, and that waits for the import.
            if error.is::<Unacceptable>() {
                let reason = format!(
                    "the import has stopped, so what etcd lacks of this node's groups is not in force: {error:#}"
                );
                return health::degrade(Feature::Fleet, "import", reason);
            }
            health::degrade(
                Feature::Fleet,
                "import",
                format!("nothing more is imported yet: {error:#}"),
            );
            tokio::time::sleep(RETRY).await;
        }
        health::recover(Feature::Fleet, "import");
    }
}

impl Settings {
    /// It does not wait for etcd. `own` is what the node stored while it was alone, and stays as it is.
    pub fn join(
        self,
        state_dir: &StateDir,
        database: &Arc<Mutex<Database>>,
        own: Arc<Stored>,
    ) -> Result<(Arc<Fleet>, Source)> {
        let Self { etcd, prefix, import } = self;
        let first = jitter(Duration::from_secs(etcd.urls.len() as u64)).as_secs();
        let client = Arc::new(Client::new(etcd, first as usize)?);
        let etcd = Arc::new(Etcd::new(Arc::clone(&client), &prefix));
        let (copy, contents) = Database::open(&state_dir.fleet_copy())?;
        let contents = Arc::new(contents);
        let last_known = if contents.revision > 0 {
            Arc::clone(&contents)
        } else {
            Arc::new(Stored { revision: 0, ..Stored::clone(&own) })
        };
        let mut before = None;
        if import {
            let import = Import {
                etcd: Arc::clone(&etcd),
                prefix: prefix.clone(),
                database: Arc::clone(database),
                own,
                copy: Arc::clone(&contents),
            };
            before = Some(tokio::spawn(import.until_done()));
        } else if contents.revision == 0 && !own.groups.is_empty() {
            tracing::warn!(
                "the fleet's groups replace those that this node has stored; --etcd-import adds these to them"
            );
        }
        let source = Source {
            store: etcd,
            last_known,
            mirror: Some(Mirror { database: copy, contents }),
            before,
        };
        Ok((Arc::new(Fleet { client, prefix, lease: Mutex::default() }), source))
    }
}
