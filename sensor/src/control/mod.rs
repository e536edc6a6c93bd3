//! The one place where the rules change: by a reload, by a write to the API, or by learning.
//!
//! Changes take turns. Each is checked whole, then stored, then put in force.

pub mod files;

use std::{path::PathBuf, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use serde_json::json;
use tokio::{
    signal::unix::Signal,
    sync::{Mutex, mpsc::UnboundedReceiver},
    task::spawn_blocking,
};

use self::files::Signature;
use crate::{
    health::{self, Feature},
    metrics::METRICS,
    policy::{Lesson, Parsed, Policy, Rulebook},
    store::{Edit, Store, Stored},
    watch::Registry,
};

/// How often the policy files are looked at. A change is taken when it has stood for this long, so
/// that a file is not read half written.
const LOOK: Duration = Duration::from_millis(400);
/// How long a change waits for a workload that is slow to take it, as on a hung volume.
const IN_FORCE: Duration = Duration::from_secs(30);
const STORE_RETRY: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    Invalid(String),
    #[error("cannot store the change: {0:#}")]
    Store(anyhow::Error),
}

pub struct State {
    pub files: Policy,
    pub stored: Stored,
    pub store: Arc<parking_lot::Mutex<Store>>,
}

pub fn rulebook(files: &Policy, stored: &Stored) -> Result<Arc<Rulebook>, String> {
    Ok(Arc::new(Rulebook {
        policy: files.with_stored(&stored.groups)?,
        learned: stored.learned.clone(),
    }))
}

pub fn log_warnings(parsed: &Parsed) {
    parsed.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
}

pub struct Control {
    state: Mutex<State>,
    current: ArcSwap<Rulebook>,
    registry: Registry,
}

impl Control {
    pub fn new(state: State, current: Arc<Rulebook>, registry: Registry) -> Self {
        Self { state: Mutex::new(state), current: current.into(), registry }
    }

    pub fn rulebook(&self) -> Arc<Rulebook> {
        self.current.load_full()
    }

    /// Makes the edits that `draft` derives from the rules as they are. It ends when they are on
    /// disk and in force, and runs to that end even if its caller goes away.
    pub async fn edit<E>(
        self: &Arc<Self>,
        draft: impl Fn(&Rulebook) -> Result<Vec<Edit>, E> + Send + Sync + 'static,
    ) -> Result<(), E>
    where
        E: From<Refusal> + Send + 'static,
    {
        let control = Arc::clone(self);
        let task = tokio::spawn(async move {
            let mut state = control.state.lock().await;
            let before = control.rulebook();
            let current = Arc::clone(&before);
            // Checking a large group takes a while.
            let edits = spawn_blocking(move || draft(&current))
                .await
                .map_err(|error| Refusal::Store(error.into()))??;
            if edits.is_empty() {
                return Ok(());
            }
            let mut stored = state.stored.clone();
            edits.iter().for_each(|edit| stored.apply(edit));
            let rulebook = rulebook(&state.files, &stored).map_err(Refusal::Invalid)?;
            let store = Arc::clone(&state.store);
            let written = spawn_blocking(move || store.lock().write(&edits).map(|()| edits)).await;
            let edits = written.map_err(Into::into).flatten().map_err(Refusal::Store)?;
            edits.iter().for_each(|edit| log_edit(&before.policy, edit));
            state.stored = stored;
            control.enforce(rulebook, state).await;
            Ok(())
        });
        task.await.map_err(|error| Refusal::Store(error.into()))?
    }

    /// The next change may begin once this one is on its way.
    async fn enforce(&self, rulebook: Arc<Rulebook>, turn: tokio::sync::MutexGuard<'_, State>) {
        self.current.store(Arc::clone(&rulebook));
        let in_force = self.registry.replan(rulebook);
        drop(turn);
        if tokio::time::timeout(IN_FORCE, in_force).await.is_err() {
            tracing::warn!("some workload has not taken the new rules after {IN_FORCE:?}");
        }
    }

    /// Reloads the policy files when they change and on SIGHUP. `loaded` is their signature from
    /// before they were first read.
    pub async fn follow_files(
        self: Arc<Self>,
        path: PathBuf,
        mut loaded: Signature,
        mut hangups: Signal,
    ) {
        let mut seen = loaded.clone();
        loop {
            let asked = tokio::time::timeout(LOOK, hangups.recv()).await.is_ok();
            let now = Signature::of(&path);
            if asked || (now != loaded && now == seen) {
                loaded = now.clone();
                self.reload(path.clone()).await;
            }
            seen = now;
        }
    }

    async fn reload(&self, path: PathBuf) {
        let Ok(parsed) = spawn_blocking(move || files::load(&path)).await else { return };
        let mut state = self.state.lock().await;
        let checked = parsed.map_err(|problems| problems.to_string()).and_then(|parsed| {
            log_warnings(&parsed);
            Ok((rulebook(&parsed.policy, &state.stored)?, parsed.policy))
        });
        let result = match checked {
            Ok((rulebook, files)) => {
                state.files = files;
                self.enforce(rulebook, state).await;
                health::recover(Feature::Policy, "");
                tracing::info!("reloaded the policy");
                "applied"
            }
            Err(cause) => {
                health::degrade(
                    Feature::Policy,
                    "",
                    format!(
                        "the reload was refused, and the policy before it stays in force: {cause}"
                    ),
                );
                "refused"
            }
        };
        METRICS.policy_loads.with_label_values(&[result]).inc();
    }

    /// Stores what Discover learns, in batches.
    pub async fn follow_lessons(self: Arc<Self>, mut lessons: UnboundedReceiver<Lesson>) {
        let mut batch = Vec::new();
        while lessons.recv_many(&mut batch, 1024).await > 0 {
            while let Err(error) = self.learn(batch.clone()).await {
                health::degrade(
                    Feature::Store,
                    "",
                    format!("what was learned is not stored yet: {error}"),
                );
                tokio::time::sleep(STORE_RETRY).await;
            }
            health::recover(Feature::Store, "");
            batch.clear();
        }
    }

    async fn learn(self: &Arc<Self>, lessons: Vec<Lesson>) -> Result<(), Refusal> {
        let new = move |rulebook: &Rulebook| {
            let mut learned = rulebook.learned.clone();
            Ok(lessons
                .iter()
                .filter(|lesson| learned.add(Lesson::clone(lesson)))
                .cloned()
                .map(Edit::Learn)
                .collect())
        };
        self.edit(new).await
    }
}

fn log_edit(before: &Policy, edit: &Edit) {
    let changes = |name, after| crate::text::differences(&json!(before.group(name)), &after);
    match edit {
        Edit::Delete(group) => {
            tracing::info!(group, changes = %changes(group, json!(null)), "deleted a group")
        }
        Edit::Put(group) => tracing::info!(
            group = group.name,
changes = %changes(&group.name, json!(group)), "stored a group"),
        Edit::Learn(Lesson { topic, application }) => {
            tracing::info!(
                group = topic.service_group,
                filter = topic.filter,
                application = application.as_str(),
                "learned an application"
            );
        }
        Edit::Forget(topic) => tracing::info!(
            group = topic.service_group,
            filter = topic.filter,
            "forgot what was learned"
        ),
    }
}
