//! Stores what Discover learns, in batches.

use std::{collections::HashSet, sync::Arc, time::Duration};

use anyhow::{Result, anyhow};
use parking_lot::Mutex;
use sensor_backoff::Backoff;
use sensor_policy::{Caller, LearnedEntry, Teaching, Topic};
use sensor_store::{Database, Edit};
use serde::{Deserialize, Serialize};
use tokio::{sync::mpsc::UnboundedReceiver, task::spawn_blocking};

use super::{
    view::View,
    writing::{Refusal, Writer},
};
use crate::{
    enforcement::{
        done::Done,
        learning::outbox::{Destination, ForStore, NotWritten},
    },
    reporting::health::Feature,
};

const BATCH: usize = 500;
const RETRY: Duration = Duration::from_secs(2);
const MAX_WAITING: usize = 100_000;
/// The kind and name of the document in the node's own database that lists what the store has not
/// taken yet. They are part of the stored format.
const WAITING: (&str, &str) = ("lessons", "waiting");

/// An entry of that document. Those of 0.1.0 have no teaching.
#[derive(Serialize, Deserialize)]
struct Saved(Topic, String, #[serde(default)] Option<Teaching>);

fn read_waiting(database: &Database) -> Result<HashSet<LearnedEntry>> {
    let json = database.document(WAITING.0, WAITING.1)?.unwrap_or("[]".to_owned());
    let entry = |Saved(topic, caller, teaching)| {
        let caller = Caller::from_stored(&caller).map_err(|cause| anyhow!(cause))?;
        Ok(LearnedEntry { topic, caller, teaching })
    };
    serde_json::from_str::<Vec<_>>(&json)?.into_iter().map(entry).collect()
}

async fn write_waiting(
    database: &Arc<Mutex<Database>>,
    waiting: &HashSet<LearnedEntry>,
) -> Result<()> {
    let saved =
        |it: &LearnedEntry| Saved(it.topic.clone(), it.caller.to_stored(), it.teaching.clone());
    let json = serde_json::to_string(&Vec::from_iter(waiting.iter().map(saved)))?;
    let database = Arc::clone(database);
    spawn_blocking(move || database.lock().put_document(WAITING.0, WAITING.1, &json)).await?
}

/// The policy store, as the outbox sees it.
pub struct ToStore {
    writer: Arc<Writer>,
    /// In a fleet, what etcd has not taken yet is saved here.
    database: Arc<Mutex<Database>>,
    incoming: UnboundedReceiver<ForStore>,
    waiting: HashSet<LearnedEntry>,
    saved: HashSet<LearnedEntry>,
    /// Those who wait for the entries that have been taken in.
    flushes: Vec<Done>,
}

impl ToStore {
    pub fn new(
        writer: Arc<Writer>,
        incoming: UnboundedReceiver<ForStore>,
        database: Arc<Mutex<Database>>,
    ) -> Self {
        let read = read_waiting(&database.lock());
        let waiting = read.unwrap_or_else(|error| {
            tracing::error!("cannot read the learned entries that wait to be stored: {error:#}");
            Default::default()
        });
        Self { writer, database, incoming, saved: waiting.clone(), waiting, flushes: Vec::new() }
    }

    fn take(&mut self, message: ForStore) {
        match message {
            ForStore::Entry(entry) => _ = self.waiting.insert(*entry),
            ForStore::Flush(done) => self.flushes.push(done),
        }
    }

    async fn take_what_has_come(&mut self) {
        while self.waiting.len() < MAX_WAITING
            && let Ok(message) = self.incoming.try_recv()
        {
            self.take(message);
        }
        self.flushes.retain(Done::is_awaited);
        self.save().await;
    }

    async fn save(&mut self) {
        if self.writer.is_fleet
            && self.saved != self.waiting
            && write_waiting(&self.database, &self.waiting).await.is_ok()
        {
            self.saved.clone_from(&self.waiting);
        }
    }
}

impl Destination for ToStore {
    const FEATURE: Feature = Feature::Store;
    const BACKOFF: Backoff = Backoff::linear(RETRY, RETRY);

    fn has_entries(&self) -> bool {
        !self.waiting.is_empty()
    }

    async fn collect(&mut self) -> bool {
        while self.waiting.is_empty() {
            self.flushes.clear();
            match self.incoming.recv().await {
                Some(message) => self.take(message),
                None => std::future::pending().await,
            }
        }
        self.take_what_has_come().await;
        self.writer.is_fleet && self.waiting.len() < BATCH
    }

    async fn write(&mut self) -> Result<(), NotWritten> {
        self.take_what_has_come().await;
        let batch: Vec<_> = self.waiting.iter().take(BATCH).cloned().collect();
        store(&self.writer, batch.clone()).await.map_err(|error| NotWritten {
            reason: format!("what was learned waits: {error}"),
            asked_pause: Duration::ZERO,
        })?;
        for entry in &batch {
            self.waiting.remove(entry);
        }
        self.save().await;
        Ok(())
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
