//! Reloads of the policy files.

use std::{path::PathBuf, sync::Arc, time::Duration};

use tokio::{signal::unix::Signal, task::spawn_blocking, time::timeout};

use super::{
    Control, View,
    files::{self, Signature},
    log_warnings,
};
use crate::{
    health::{self, Feature},
    metrics::METRICS,
};

/// How often the policy files are looked at. A change is taken when it has stood for this long, so
/// that a file is not read half written.
const LOOK: Duration = Duration::from_millis(400);

impl Control {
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
            let asked = timeout(LOOK, hangups.recv()).await.is_ok();
            let now = Signature::of(&path);
            if asked || (now != loaded && now == seen) {
                loaded = now.clone();
                self.reload(path.clone()).await;
            }
            seen = now;
        }
    }

    async fn reload(self: &Arc<Self>, path: PathBuf) {
        let Ok(parsed) = spawn_blocking(move || files::load(&path)).await else { return };
        let mut state = self.state.lock().await;
        let checked = parsed.map_err(|problems| problems.to_string()).and_then(|parsed| {
            log_warnings(&parsed);
            // New files may end a clash with the store's latest.
            let view = self.view_of(&parsed.policy, &state.latest);
            Ok((
                view.or_else(|_| View::new(&parsed.policy, Arc::clone(&self.view.load().stored)))?,
                parsed.policy,
            ))
        });
        let result = match checked {
            Ok((view, files)) => {
                state.files = files;
                let _ = self.enforce(view, state).await.await;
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
}
