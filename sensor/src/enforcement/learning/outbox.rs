//! The one way from a watcher to where its learned entries are kept: the policy store, or the cluster.

use std::{convert::Infallible, time::Duration};

use sensor_backoff::{Backoff, jitter};
use sensor_policy::{Approval, Learned, LearnedEntry, namespace_of};
use tokio::{
    sync::{
        mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel},
        oneshot,
    },
    time::sleep,
};

use crate::{
    enforcement::done::{self, Done, Pending},
    reporting::health::{self, Feature},
};

/// Where other nodes write too, entries are gathered for up to this long. By then, another has written most.
const GATHER: Duration = Duration::from_secs(1);
/// What `/v1/status` calls the entries that cannot be written.
const SUBJECT: &str = "lessons";

pub enum ForStore {
    Entry(Box<LearnedEntry>),
    /// It is done once the store has taken all before it, and that is in force.
    Flush(Done),
}

/// What a person does to a learned entry.
#[derive(Clone, Copy, PartialEq)]
pub enum Revision {
    Approve,
    Forget,
}

impl Revision {
    /// Whether nothing of it is left to do among these entries.
    pub fn is_made(self, learned: &Learned, entry: &LearnedEntry) -> bool {
        !learned.lists(entry)
            || (self == Self::Approve && learned.contains(&entry.in_state(Approval::Approved)))
    }
}

pub enum ForCluster {
    Entry(LearnedEntry),
    /// The answer comes once the API server has taken it, or says why that has failed.
    Revision(LearnedEntry, Revision, oneshot::Sender<Result<(), String>>),
}

#[derive(Clone)]
pub struct Outbox {
    store: UnboundedSender<ForStore>,
    cluster: Option<UnboundedSender<ForCluster>>,
}

impl Outbox {
    pub fn new(
        cluster: Option<UnboundedSender<ForCluster>>,
    ) -> (Self, UnboundedReceiver<ForStore>) {
        let (store, for_store) = unbounded_channel();
        (Self { store, cluster }, for_store)
    }

    /// `namespace` is that of the container that has taught the entry. A cluster takes only its pods' entries.
    pub fn add(&self, entry: LearnedEntry, namespace: &str) {
        let is_of_pod =
            !namespace.is_empty() && namespace_of(&entry.topic.service_group) == Some(namespace);
        self.send(entry, is_of_pod);
    }

    pub fn send(&self, entry: LearnedEntry, is_for_cluster: bool) {
        // Sending fails only while the sensor stops.
        match &self.cluster {
            Some(cluster) if is_for_cluster => _ = cluster.send(ForCluster::Entry(entry)),
            _ => _ = self.store.send(ForStore::Entry(entry.into())),
        }
    }

    pub async fn revise_in_cluster(
        &self,
        entry: LearnedEntry,
        revision: Revision,
    ) -> Result<(), String> {
        let (reply, answer) = oneshot::channel();
        if let Some(cluster) = &self.cluster {
            let _ = cluster.send(ForCluster::Revision(entry, revision, reply));
        }
        answer.await.unwrap_or_else(|_| Err("the sensor is stopping".to_owned()))
    }

    /// It is over once the policy store has taken the entries so far.
    pub fn flush(&self) -> Pending {
        let (done, pending) = done::pair();
        let _ = self.store.send(ForStore::Flush(done));
        pending
    }
}

pub struct NotWritten {
    pub reason: String,
    /// The pause that the server has asked for, if any.
    pub asked_pause: Duration,
}

/// A place that keeps learned entries. It saves those that wait for it, so that they outlast a restart.
pub trait Destination {
    const FEATURE: Feature;
    const BACKOFF: Backoff;

    fn has_entries(&self) -> bool;

    /// Takes in what has come, and ends once some entry waits. True if it is worth gathering more.
    async fn collect(&mut self) -> bool;

    /// Writes the entries that wait, or a batch of them.
    async fn write(&mut self) -> Result<(), NotWritten>;
}

pub async fn keep_writing<D: Destination>(mut destination: D) -> Infallible {
    let mut backoff = D::BACKOFF;
    loop {
        if !destination.has_entries() {
            health::recover(D::FEATURE, SUBJECT);
        }
        if destination.collect().await {
            sleep(GATHER / 10 + jitter(GATHER)).await;
        }
        match destination.write().await {
            Ok(()) => backoff.reset(),
            Err(NotWritten { reason, asked_pause }) => {
                health::degrade(D::FEATURE, SUBJECT, reason);
                sleep(backoff.next_pause_of_at_least(asked_pause)).await;
            }
        }
    }
}
