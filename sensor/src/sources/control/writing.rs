//! A write: drafted from the latest rules, checked whole, and committed unless they have changed.

use std::{sync::Arc, time::Duration};

use anyhow::anyhow;
use arc_swap::ArcSwap;
use sensor_backoff::jitter;
use sensor_policy::{Conflict, Origin};
use sensor_store::{Edit, PolicyStore, Stored, policy_id};
use tokio::{
    sync::{Mutex, watch},
    task::spawn_blocking,
    time::{Instant, sleep, timeout, timeout_at},
};

use super::{
    progress::{ENFORCE_TIMEOUT, Progress},
    state::State,
    view::View,
};

/// The longest that a write waits for its turn, and goes on trying against other nodes' writes.
const WRITE_TIMEOUT: Duration = Duration::from_secs(20);

/// Half of what a policy file may have, so that an export always loads.
const MAX_BYTES: usize = sensor_policy::MAX_BYTES / 2;

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Conflict(Conflict),
    #[error("the stored groups may have {} MiB in all", MAX_BYTES >> 20)]
    TooLarge,
    #[error(
        "the cluster keeps what {0} has learned; use `fanward learned forget`, or change its LearnedProfile with kubectl"
    )]
    LearnedInCluster(String),
    #[error("the store cannot be reached, so nothing was changed: {0:#}")]
    Unreachable(anyhow::Error),
    #[error("cannot store the change: {0:#}")]
    Store(anyhow::Error),
}

pub struct Writer {
    pub store: Arc<dyn PolicyStore>,
    pub is_fleet: bool,
    pub state: Arc<Mutex<State>>,
    pub view: Arc<ArcSwap<View>>,
    pub progress: watch::Receiver<Progress>,
    /// This node's writes take turns, so that they do not conflict with each other.
    pub turn: Mutex<()>,
}

impl Writer {
    /// Commits the edits that `draft` makes, and waits until they are in force on this node.
    pub async fn edit<E: From<Refusal> + Send + 'static>(
        self: &Arc<Self>,
        draft: impl Fn(&View) -> Result<Vec<Edit>, E> + Send + Sync + 'static,
    ) -> Result<(), E> {
        let writer = Arc::clone(self);
        let draft = Arc::new(draft);
        let deadline = Instant::now() + WRITE_TIMEOUT;
        let task = tokio::spawn(async move {
            // Before the turn, so that in an outage no write waits for another's refusal.
            let mut latest = writer.latest_revision().await?;
            let busy =
                || Refusal::Store(anyhow!("other writes have come first for {WRITE_TIMEOUT:?}"));
            let turn = timeout_at(deadline, writer.turn.lock()).await.map_err(|_| busy())?;
            let made = loop {
                writer.catch_up(latest, deadline).await?;
                let view = writer.view.load_full();
                let draft = Arc::clone(&draft);
                let base = Arc::clone(&view.stored);
                // Checking a large group takes a while.
                let mut edits = spawn_blocking(move || draft(&view))
                    .await
                    .map_err(|error| Refusal::Store(error.into()))??;
                if edits.is_empty() {
                    return Ok(());
                }
                if writer.is_fleet && base.revision == 0 {
                    edits.extend(policy_id::assign(&base));
                }
                writer.check(&base, &edits).await?;
                match writer.store.commit(base.revision, &edits).await.map_err(Refusal::Store)? {
                    Some(revision) => break revision,
                    None if Instant::now() > deadline => return Err(busy().into()),
                    None => sleep(jitter(Duration::from_millis(20))).await,
                }
                latest = writer.latest_revision().await?;
            };
            let stored = |error| {
                Refusal::Store(anyhow!(
                    "it is stored as revision {made}, and not in force here yet: {error}"
                ))
            };
            writer.catch_up(made, Instant::now() + WRITE_TIMEOUT).await.map_err(stored)?;
            drop(turn);
            let mut progress = writer.progress.clone();
            let _ = timeout(ENFORCE_TIMEOUT, progress.wait_for(|it| it.enforced >= made)).await;
            Ok(())
        });
        task.await.map_err(|error| Refusal::Store(error.into()))?
    }

    /// A store that has gone back would pass every comparison, before this node has noticed.
    async fn latest_revision(&self) -> Result<u64, Refusal> {
        let known = self.view.load().stored.revision;
        match self.store.revision().await.map_err(Refusal::Unreachable)? {
            latest if latest < known => Err(Refusal::Store(anyhow!(
                "this node is stale: the store has gone back from revision {known} to {latest}"
            ))),
            latest => Ok(latest),
        }
    }

    /// Waits until the view has this revision.
    async fn catch_up(&self, revision: u64, deadline: Instant) -> Result<(), Refusal> {
        let mut progress = self.progress.clone();
        let is_heard = |it: &Progress| it.heard >= Some(revision);
        let _ = timeout_at(deadline, progress.wait_for(is_heard)).await.map(drop);
        let now = progress.borrow().clone();
        match (is_heard(&now), now.refusal, now.stale) {
            (true, None, _) => Ok(()),
            (_, _, cause) => Err(Refusal::Store(anyhow!(
                "this node is stale: {}",
                cause.map_or("it lags".to_owned(), |cause| cause.to_string())
            ))),
        }
    }

    async fn check(&self, base: &Stored, edits: &[Edit]) -> Result<(), Refusal> {
        let mut stored = base.clone();
        edits.iter().for_each(|edit| stored.apply(edit));
        let size = || {
            stored
                .groups
                .values()
                .map(|group| sensor_text::text::json_line(group).len())
                .sum::<usize>()
        };
        if edits.iter().any(|edit| matches!(edit, Edit::Put(_))) && size() > MAX_BYTES {
            return Err(Refusal::TooLarge);
        }
        let view = self.view.load_full();
        for edit in edits {
            if let Edit::Forget(entry) = edit
                && view.cluster.learned.lists(entry)
                && !base.learned.lists(entry)
            {
                return Err(Refusal::LearnedInCluster(entry.topic.service_group.clone()));
            }
        }
        // A stored rule would push out a ClusterFilePolicy that has its number.
        let for_all = view.rulebook.policy.groups.iter();
        let for_all =
            for_all.filter(|it| it.origin == Origin::Kubernetes && it.namespace.is_none());
        let files = &self.state.lock().await.files;
        files
            .with_stored(stored.groups.values().chain(for_all))
            .map(drop)
            .map_err(Refusal::Conflict)
    }
}
