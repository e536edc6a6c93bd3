//! The one place where the rules change: by a reload of the files, by a commit to the store, or by
//! news from Kubernetes' API server.
//!
//! A write goes to the store, and comes back from it as any other node's does. So all apply the same
//! changes in the same order, and no decision ever waits for the store.

pub mod files;
mod learning;
mod log;
mod mirror;
mod progress;
mod reloading;
mod reviewing;
mod state;
mod view;
mod writing;

use std::{io, path::PathBuf, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use sensor_backoff::jitter;
use sensor_policy::{Learned, Parsed, Policy, Problems, Rulebook};
use sensor_store::{Continuity, Database, Edit, PolicyStore, Stored, policy_id};
use tokio::{
    runtime::Handle,
    signal::unix::Signal,
    sync::{Mutex, MutexGuard, mpsc::UnboundedReceiver, watch},
    task::JoinHandle,
    time::{sleep, timeout},
};

use self::{
    files::Signature,
    progress::{ENFORCE_TIMEOUT, Progress, Stale},
    reloading::ReloadError,
    state::State,
    writing::Writer,
};
pub use self::{
    log::{learned as log_learned, warnings as log_warnings},
    mirror::Mirror,
    progress::Freshness,
    reloading::refuse_files,
    reviewing::Reviewer,
    view::{FromCluster, View},
    writing::Refusal,
};
use crate::{
    discovery::Containers,
    enforcement::learning::outbox::{self, ForStore},
    reporting::{
        health::{self, Feature},
        metrics::METRICS,
    },
};

/// How long a node that has caught up with its cluster waits for its workloads before it says so.
const FRESHNESS_DELAY: Duration = Duration::from_secs(1);

/// How long a write to the cluster waits to be heard of again.
const ECHO_TIMEOUT: Duration = Duration::from_secs(5);

/// Where the stored part of the policy is.
pub struct Source {
    pub store: Arc<dyn PolicyStore>,
    /// What is in force until the store has answered.
    pub last_known: Arc<Stored>,
    /// In a fleet, the node's copy of that.
    pub mirror: Option<Mirror>,
    /// An import, which must end before the store is followed, or its groups would lapse meanwhile.
    pub before: Option<JoinHandle<()>>,
}

pub struct Control {
    store: Arc<dyn PolicyStore>,
    pub is_fleet: bool,
    state: Arc<Mutex<State>>,
    view: Arc<ArcSwap<View>>,
    pub progress: watch::Sender<Progress>,
    /// The files' groups and the stored ones, which a cluster's resources have to fit in with.
    pub local: watch::Sender<Arc<Policy>>,
    writer: Arc<Writer>,
    containers: Containers,
    reviewer: Reviewer,
}

impl Control {
    pub fn start(
        files: Policy,
        source: Source,
        view: View,
        containers: Containers,
        reviewer: Reviewer,
    ) -> Arc<Self> {
        let Source { store, last_known, mirror, before } = source;
        let is_fleet = mirror.is_some();
        let progress =
            watch::Sender::new(Progress { enforced: last_known.revision, ..Progress::default() });
        let state = Arc::new(Mutex::new(State { files, latest: last_known, mirror }));
        let local = watch::Sender::new(Arc::clone(&view.local));
        let view = Arc::new(ArcSwap::from_pointee(view));
        let writer = Arc::new(Writer {
            store: Arc::clone(&store),
            is_fleet,
            state: Arc::clone(&state),
            view: Arc::clone(&view),
            progress: progress.subscribe(),
            turn: Mutex::default(),
        });
        let control = Arc::new(Self {
            store,
            is_fleet,
            progress,
            local,
            state,
            view,
            writer,
            containers,
            reviewer,
        });
        control.update_progress(|it| it.outage = control.is_fleet.then_some(Stale::Starting));
        tokio::spawn(Arc::clone(&control).follow_store(before));
        control
    }

    pub fn view(&self) -> Arc<View> {
        self.view.load_full()
    }

    pub fn rulebook(&self) -> Arc<Rulebook> {
        Arc::clone(&self.view.load().rulebook)
    }

    /// A node that has never had its fleet's or its cluster's policy does not know what to enforce.
    pub fn has_policy(&self) -> bool {
        let progress = self.progress.borrow();
        if let Some(cluster) = progress.cluster {
            return cluster != Freshness::NoPolicyYet;
        }
        !self.is_fleet
            || progress.enforced > 0
            || (progress.heard == Some(0) && progress.refusal.is_none())
    }

    /// Makes the edits that `draft` derives from the rules as they are, and asks it again if somebody
    /// else changes those first. It ends when the edits are stored and in force on this node, and
    /// runs to that end even if its caller goes away.
    pub async fn edit<E: From<Refusal> + Send + 'static>(
        &self,
        draft: impl Fn(&View) -> Result<Vec<Edit>, E> + Send + Sync + 'static,
    ) -> Result<(), E> {
        self.writer.edit(draft).await
    }

    /// Waits until a change that was written to the cluster has come back, and is in force on this node.
    pub async fn wait_for_cluster(&self, has_come: impl Fn(&Learned) -> bool) {
        let mut progress = self.progress.subscribe();
        let is_in_force =
            |it: &Progress| it.taken == it.sent && has_come(&self.view().cluster.learned);
        let _ = timeout(ECHO_TIMEOUT, progress.wait_for(is_in_force)).await.map(drop);
    }

    /// Stores what Discover learns. What a fleet's store has not taken yet is kept in `database`.
    pub async fn store_learned(
        self: Arc<Self>,
        entries: UnboundedReceiver<ForStore>,
        database: Arc<parking_lot::Mutex<Database>>,
    ) {
        outbox::keep_writing(learning::ToStore::new(Arc::clone(&self.writer), entries, database))
            .await;
    }

    /// Puts in force what is heard from a cluster. Its freshness is shown once that is done.
    pub fn follow_cluster(
        self: &Arc<Self>,
        mut news: watch::Receiver<(Arc<FromCluster>, Freshness)>,
    ) {
        let freshness = news.borrow().1;
        self.update_progress(|it| it.cluster = Some(freshness));
        let control = Arc::clone(self);
        tokio::spawn(async move {
            while news.changed().await.is_ok() {
                let (cluster, freshness) = news.borrow_and_update().clone();
                let state = control.state.lock().await;
                let view = control.view();
                if !Arc::ptr_eq(&view.cluster, &cluster) {
                    let in_force = control.enforce(view.with_cluster(cluster), state).await;
                    // One workload on a hung volume must not delay the next change.
                    if control.progress.borrow().cluster != Some(freshness) {
                        let _ = timeout(FRESHNESS_DELAY, in_force).await;
                    }
                }
                control.update_progress(|it| it.cluster = Some(freshness));
            }
        });
    }

    /// Reloads the policy files when they change and on SIGHUP, and passes each accepted policy to
    /// `remember`. `loaded` is their signature from before they were first read.
    pub fn follow_files(
        self: &Arc<Self>,
        path: PathBuf,
        loaded: Signature,
        hangups: Signal,
        remember: impl Fn(&Policy) + Send + 'static,
    ) -> io::Result<()> {
        let control = Arc::clone(self);
        let runtime = Handle::current();
        reloading::follow(path, loaded, hangups, move |parsed| {
            runtime.block_on(control.reload(parsed, &remember))
        })
    }

    async fn reload(
        self: &Arc<Self>,
        parsed: Result<Parsed, Problems>,
        remember: impl Fn(&Policy),
    ) {
        let mut state = self.state.lock().await;
        let checked = parsed.map_err(ReloadError::Invalid).and_then(|parsed| {
            log_warnings(&parsed);
            // New files may end a conflict with the store's latest.
            let view = match self.view_of(&parsed.policy, &state.latest) {
                Ok(view) => view,
                Err(_) => self.view().changed(&parsed.policy, Arc::clone(&self.view().stored))?,
            };
            Ok((view, parsed.policy))
        });
        let result = match checked {
            Ok((view, files)) => {
                state.files = files.clone();
                let in_force = self.enforce(view, state).await;
                // Only now, so that a slow disk delays no rule.
                remember(&files);
                let _ = in_force.await;
                health::recover(Feature::Policy, "");
                tracing::info!("reloaded the policy");
                "applied"
            }
            Err(cause) => {
                refuse_files(&cause.to_string());
                "refused"
            }
        };
        METRICS.policy_loads.with_label_values(&[result]).inc();
    }

    fn update_progress(&self, change: impl FnOnce(&mut Progress)) {
        self.progress.send_modify(|progress| {
            change(progress);
            progress.stale = progress.outage.clone().or(progress.refusal.clone());
        });
        METRICS.policy_stale.set(self.progress.borrow().is_stale().into());
        let Progress { enforced, stale, .. } = self.progress.borrow().clone();
        METRICS.policy_revision.set(enforced as i64);
        match stale {
            None => health::recover(Feature::Store, "policy"),
            // Starting is no fault.
            Some(Stale::Starting) => {}
            Some(cause) => health::degrade(
                Feature::Store,
                "policy",
                format!("revision {enforced} stays in force: {cause}"),
            ),
        }
    }

    async fn follow_store(self: Arc<Self>, before: Option<JoinHandle<()>>) {
        if let Some(task) = before {
            let _ = task.await;
        }
        let (latest, mut changes) = watch::channel(None);
        let control = Arc::clone(&self);
        // Changes that come faster than they are applied are applied together.
        tokio::spawn(async move {
            while changes.changed().await.is_ok() {
                let stored = changes.borrow_and_update().clone();
                if let Some(stored) = stored {
                    control.apply_stored(stored).await;
                }
            }
        });
        let take = |stored| {
            latest.send_replace(Some(stored));
            self.update_progress(|it| it.outage = None);
        };
        loop {
            let known = latest.borrow().clone();
            if let Err(error) = self.store.follow(known, &take).await {
                self.update_progress(|it| it.outage = Some(Stale::Outage(format!("{error:#}"))));
            }
            sleep(jitter(Duration::from_secs(1))).await;
        }
    }

    async fn apply_stored(self: &Arc<Self>, stored: Arc<Stored>) {
        let mut state = self.state.lock().await;
        let revision = stored.revision;
        state.latest = stored;
        match self.view_of(&state.files, &state.latest) {
            Ok(view) => drop(self.enforce(view, state).await),
            Err(cause) => self.update_progress(|it| {
                it.heard = Some(revision);
                it.refusal = Some(cause);
            }),
        }
    }

    fn view_of(&self, files: &Policy, stored: &Arc<Stored>) -> Result<View, Stale> {
        let revision = stored.revision;
        match policy_id::continuity(stored, &self.view.load().stored) {
            Continuity::Unbroken => self
                .view()
                .changed(files, Arc::clone(stored))
                .map_err(|conflict| Stale::Conflict { revision, conflict }),
            Continuity::Lost => Err(Stale::Lost),
            Continuity::Older => Err(Stale::Older(revision)),
            Continuity::Foreign => Err(Stale::Foreign),
        }
    }

    /// Sends new rules on their way, and then the next change may begin. The task ends when they
    /// are in force.
    async fn enforce(
        self: &Arc<Self>,
        view: View,
        mut state: MutexGuard<'_, State>,
    ) -> JoinHandle<()> {
        let stored = Arc::clone(&view.stored);
        let was_current = !self.progress.borrow().is_stale();
        self.reviewer.review(&self.view(), &view, &self.containers.guards(), was_current);
        let in_force = self.containers.replan(Arc::clone(&view.rulebook));
        if !Arc::ptr_eq(&view.local, &self.local.borrow()) {
            self.local.send_replace(Arc::clone(&view.local));
        }
        let before = self.view.swap(Arc::new(view));
        before
            .stored
            .edits_to(&stored)
            .iter()
            .for_each(|edit| log::edit(&before.stored, edit, stored.revision));
        if let Some(mirror) = state.mirror.take() {
            state.mirror = mirror.follow(Arc::clone(&stored)).await;
        }
        let is_latest = Arc::ptr_eq(&stored, &state.latest);
        let mut turn = 0;
        self.update_progress(|it| {
            it.sent += 1;
            turn = it.sent;
            if is_latest && (it.heard.is_some() || it.outage.is_none()) {
                it.heard = Some(stored.revision);
                it.refusal = None;
            }
        });
        let control = Arc::clone(self);
        tokio::spawn(async move {
            if timeout(ENFORCE_TIMEOUT, in_force).await.is_err() {
                tracing::warn!(
                    "some workload has not taken the new rules after {ENFORCE_TIMEOUT:?}"
                );
            }
            control.update_progress(|it| {
                (it.taken, it.enforced) = (it.taken, it.enforced).max((turn, stored.revision))
            });
        })
    }
}
