//! Stores what Discover learns, in batches.

use std::{collections::HashSet, sync::Arc, time::Duration};

use anyhow::{Result, anyhow};
use parking_lot::Mutex;
use sensor_policy::{Caller, LearnedEntry, Topic};
use sensor_store::{Database, Edit};
use tokio::{sync::mpsc::UnboundedReceiver, task::spawn_blocking, time::sleep};

use super::{
    jitter::jitter,
    view::View,
    writing::{Refusal, Writer},
};
use crate::{
    enforcement::{done::Done, inbox::Learning},
    reporting::health::{self, Feature},
};

const BATCH: usize = 500;
/// In a fleet, entries are collected for up to this long. By then, another node has stored most.
const GATHER: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(2);
const MAX_WAITING: usize = 100_000;
/// The kind and name of the document in the node's own database that lists what the store has not
/// taken yet. They are part of the stored format.
const WAITING: (&str, &str) = ("lessons", "waiting");

fn read_waiting(database: &Database) -> Result<HashSet<LearnedEntry>> {
    let json = database.document(WAITING.0, WAITING.1)?.unwrap_or("[]".to_owned());
    let entry = |(topic, application): (Topic, String)| {
        Ok(LearnedEntry {
            topic,
            caller: Caller::from_stored(&application).map_err(|cause| anyhow!(cause))?,
        })
    };
    serde_json::from_str::<Vec<_>>(&json)?.into_iter().map(entry).collect()
}

async fn write_waiting(
    database: &Arc<Mutex<Database>>,
    waiting: &HashSet<LearnedEntry>,
) -> Result<()> {
    let json = serde_json::to_string(&Vec::from_iter(
        waiting.iter().map(|it| (&it.topic, it.caller.to_stored())),
    ))?;
    let database = Arc::clone(database);
    spawn_blocking(move || database.lock().put_document(WAITING.0, WAITING.1, &json)).await?
}

/// What comes from the watchers.
struct Incoming {
    receiver: UnboundedReceiver<Learning<LearnedEntry>>,
    /// Those who wait for the entries that were taken from the receiver.
    flushes: Vec<Done>,
}

impl Incoming {
    fn entry_of(&mut self, learning: Learning<LearnedEntry>) -> Option<LearnedEntry> {
        match learning {
            Learning::Learned(entry) => return Some(entry),
            Learning::Flush(done) => self.flushes.push(done),
        }
        None
    }

    /// Waits for an entry. All before it must have been stored.
    async fn next(&mut self) -> Option<LearnedEntry> {
        loop {
            self.flushes.clear();
            let learning = self.receiver.recv().await?;
            if let Some(entry) = self.entry_of(learning) {
                return Some(entry);
            }
        }
    }

    /// The entries that have come, up to `most`.
    fn ready(&mut self, most: usize) -> Vec<LearnedEntry> {
        let mut entries = Vec::new();
        while entries.len() < most
            && let Ok(learning) = self.receiver.try_recv()
        {
            entries.extend(self.entry_of(learning));
        }
        self.flushes.retain(Done::is_awaited);
        entries
    }
}

/// What a fleet's store has not taken waits in `database`, and so outlasts a restart.
pub async fn store_all(
    writer: &Arc<Writer>,
    receiver: UnboundedReceiver<Learning<LearnedEntry>>,
    database: Arc<Mutex<Database>>,
) {
    let read = read_waiting(&database.lock());
    let mut waiting = read
        .inspect_err(|error| {
            tracing::error!("cannot read the learned entries that wait to be stored: {error:#}")
        })
        .unwrap_or_default();
    let mut kept = waiting.clone();
    let mut incoming = Incoming { receiver, flushes: Vec::new() };
    loop {
        if waiting.is_empty() {
            waiting.extend(incoming.next().await);
        }
        waiting.extend(incoming.ready(MAX_WAITING.saturating_sub(waiting.len())));
        let mut keep = async |waiting: &HashSet<LearnedEntry>| {
            if writer.is_fleet
                && kept != *waiting
                && write_waiting(&database, waiting).await.is_ok()
            {
                kept.clone_from(waiting);
            }
        };
        keep(&waiting).await;
        if writer.is_fleet && waiting.len() < BATCH {
            sleep(jitter(GATHER)).await;
            waiting.extend(incoming.ready(BATCH));
            keep(&waiting).await;
        }
        let batch: Vec<_> = waiting.iter().take(BATCH).cloned().collect();
        match store(writer, batch.clone()).await {
            Ok(()) => {
                batch.iter().for_each(|entry| _ = waiting.remove(entry));
                keep(&waiting).await;
                health::recover(Feature::Store, "lessons");
            }
            Err(error) => {
                health::degrade(
                    Feature::Store,
                    "lessons",
                    format!("what was learned waits: {error}"),
                );
                sleep(RETRY).await;
            }
        }
    }
}

async fn store(writer: &Arc<Writer>, entries: Vec<LearnedEntry>) -> Result<(), Refusal> {
    let new = move |view: &View| {
        let mut learned = view.stored.learned.clone();
        let mut edits = Vec::new();
        for entry in &entries {
            if learned.wants(entry) {
                learned.add(entry.clone());
                edits.push(Edit::Learn(entry.clone()));
            }
        }
        Ok(edits)
    };
    writer.edit(new).await
}
