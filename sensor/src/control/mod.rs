//! The one place where the rules change: by a reload of the files, or by a commit to the store.
//!
//! A write goes to the store, and comes back from it as any other node's does. So all apply the same
//! changes in the same order, and no decision ever waits for the store.

pub mod files;
mod learning;
mod log;
mod mirror;
mod reloading;
mod writing;

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use arc_swap::ArcSwap;
use tokio::{
    sync::{Mutex, MutexGuard, watch},
    task::JoinHandle,
    time::{sleep, timeout},
};

pub use self::{
    log::warnings as log_warnings, mirror::Mirror, reloading::refuse_files, writing::Refusal,
};
use crate::{
    health::{self, Feature},
    metrics::METRICS,
    policy::{Policy, Rulebook},
    store::{Descent, PolicyStore, Stored},
    watch::Registry,
};

/// How long a change waits for a workload that is slow to take it, as on a hung volume.
const IN_FORCE: Duration = Duration::from_secs(30);

const STARTING: &str = "etcd has not been followed yet";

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

/// The rules in force, and what of them came from the store.
pub struct View {
    pub rulebook: Arc<Rulebook>,
    pub stored: Arc<Stored>,
}

impl View {
    pub fn new(files: &Policy, stored: Arc<Stored>) -> Result<Self, String> {
        let policy = files.with_stored(stored.groups.values())?;
        Ok(Self {
            rulebook: Arc::new(Rulebook { policy, learned: stored.learned.clone() }),
            stored,
        })
    }
}

/// How far this node has followed the store.
#[derive(Clone, Default)]
pub struct Progress {
    /// The revision that every workload is under.
    pub enforced: u64,
    /// Why the store's policy may be another.
    pub stale: Option<String>,
    /// The latest revision that was heard of; `None` until the store has answered.
    pub heard: Option<u64>,
    /// Why that revision cannot be applied.
    refusal: Option<String>,
    /// Why the store does not answer.
    outage: Option<String>,
    /// How many sets of rules have been sent to the workloads, and the last that all have taken.
    sent: u64,
    taken: u64,
}

struct State {
    files: Policy,
    /// The store's latest, which is not in force if it clashes with the files.
    latest: Arc<Stored>,
    mirror: Option<Mirror>,
}

pub struct Control {
    store: Arc<dyn PolicyStore>,
    pub is_fleet: bool,
    state: Mutex<State>,
    view: ArcSwap<View>,
    pub progress: watch::Sender<Progress>,
    /// This node's writes take turns, which spares them each other's conflicts.
    writing: Mutex<()>,
    registry: Registry,
}

/// Up to `most`, and different on each node, so that a fleet does not act in step.
pub fn jitter(most: Duration) -> Duration {
    let noise = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().subsec_nanos();
    most.mul_f64(f64::from(noise.wrapping_mul(0x9e37_79b9)) / f64::from(u32::MAX))
}

impl Control {
    pub fn start(files: Policy, source: Source, view: View, registry: Registry) -> Arc<Self> {
        let Source { store, last_known, mirror, before } = source;
        let control = Arc::new(Self {
            store,
            is_fleet: mirror.is_some(),
            progress: watch::Sender::new(Progress {
                enforced: last_known.revision,
                ..Progress::default()
            }),
            state: Mutex::new(State { files, latest: last_known, mirror }),
            view: ArcSwap::from_pointee(view),
            writing: Mutex::default(),
            registry,
        });
        control.note(|it| it.outage = control.is_fleet.then(|| STARTING.to_owned()));
        tokio::spawn(Arc::clone(&control).follow_store(before));
        control
    }

    pub fn view(&self) -> Arc<View> {
        self.view.load_full()
    }

    pub fn rulebook(&self) -> Arc<Rulebook> {
        Arc::clone(&self.view.load().rulebook)
    }

    /// A node that has never had its fleet's policy does not know what to enforce.
    pub fn has_policy(&self) -> bool {
        let progress = self.progress.borrow();
        !self.is_fleet
            || progress.enforced > 0
            || (progress.heard == Some(0) && progress.refusal.is_none())
    }

    fn note(&self, change: impl FnOnce(&mut Progress)) {
        self.progress.send_modify(|progress| {
            change(progress);
            progress.stale = progress.outage.clone().or(progress.refusal.clone());
        });
        let Progress { enforced, stale, .. } = self.progress.borrow().clone();
        METRICS.policy_revision.set(enforced as i64);
        METRICS.policy_stale.set(stale.is_some().into());
        match stale {
            None => health::recover(Feature::Store, "policy"),
            // Starting is no fault.
            Some(cause) if cause == STARTING => {}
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
        let (latest, mut news) = watch::channel(None);
        let control = Arc::clone(&self);
        // Changes that come faster than they are applied are applied together.
        tokio::spawn(async move {
            while news.changed().await.is_ok() {
                let stored = news.borrow_and_update().clone();
                if let Some(stored) = stored {
                    control.adopt(stored).await;
                }
            }
        });
        let take = |stored| {
            latest.send_replace(Some(stored));
            self.note(|it| it.outage = None);
        };
        loop {
            let known = latest.borrow().clone();
            if let Err(error) = self.store.follow(known, &take).await {
                self.note(|it| it.outage = Some(format!("{error:#}")));
            }
            sleep(jitter(Duration::from_secs(1))).await;
        }
    }

    async fn adopt(self: &Arc<Self>, stored: Arc<Stored>) {
        let (mut state, revision) = (self.state.lock().await, stored.revision);
        state.latest = stored;
        match self.view_of(&state.files, &state.latest) {
            Ok(view) => drop(self.enforce(view, state).await),
            Err(cause) => self.note(|it| (it.heard, it.refusal) = (Some(revision), Some(cause))),
        }
    }

    fn view_of(&self, files: &Policy, stored: &Arc<Stored>) -> Result<View, String> {
        let mend = "restart one node with --etcd-import to write its copy back";
        match stored.descent_from(&self.view.load().stored) {
            Descent::Sound => {}
            Descent::Lost => return Err(format!("etcd has lost the policy; {mend}")),
            Descent::Older => return Err(format!("etcd has gone back to revision {}; {mend}", stored.revision)),
            Descent::Foreign => return Err("etcd has another fleet's policy; to take that, stop this node and delete its fleet.db".to_owned()),
        }
        View::new(files, Arc::clone(stored)).map_err(|cause| {
            format!("revision {} clashes with this node's files: {cause}", stored.revision)
        })
    }

    /// Sends new rules on their way, and then the next change may begin. The task ends when they
    /// are in force.
    async fn enforce(
        self: &Arc<Self>,
        view: View,
        mut state: MutexGuard<'_, State>,
    ) -> JoinHandle<()> {
        let (stored, in_force) =
            (Arc::clone(&view.stored), self.registry.replan(Arc::clone(&view.rulebook)));
        let before = self.view.swap(Arc::new(view));
        before
            .stored
            .edits_to(&stored)
            .iter()
            .for_each(|edit| log::edit(&before.stored, edit, stored.revision));
        if let Some(mirror) = state.mirror.take() {
            state.mirror = mirror.follow(Arc::clone(&stored)).await;
        }
        let (is_latest, mut turn) = (Arc::ptr_eq(&stored, &state.latest), 0);
        self.note(|it| {
            (it.sent, turn) = (it.sent + 1, it.sent + 1);
            if is_latest && (it.heard.is_some() || it.outage.is_none()) {
                (it.heard, it.refusal) = (Some(stored.revision), None);
            }
        });
        let control = Arc::clone(self);
        tokio::spawn(async move {
            if timeout(IN_FORCE, in_force).await.is_err() {
                tracing::warn!("some workload has not taken the new rules after {IN_FORCE:?}");
            }
            control.note(|it| {
                (it.taken, it.enforced) = (it.taken, it.enforced).max((turn, stored.revision))
            });
        })
    }
}
