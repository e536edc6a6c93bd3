//! Reloads of the policy files.

use std::{
    io,
    path::PathBuf,
    sync::{
        Arc,
        mpsc::{self, RecvTimeoutError},
    },
    thread,
    time::Duration,
};

use tokio::{runtime::Handle, signal::unix::Signal};

use super::{
    Control, View,
    files::{self, Signature},
    log_warnings,
};
use crate::{
    health::{self, Feature},
    metrics::METRICS,
    policy::{Parsed, Policy, Problems},
};

const LOOK: Duration = Duration::from_secs(1);
/// A change is taken when it has stood for this long, so that a file is not read half written.
const SETTLE: Duration = Duration::from_millis(400);

pub fn refuse_files(cause: &str) {
    health::degrade(
        Feature::Policy,
        "",
        format!("the reload was refused, and the policy before it stays in force: {cause}"),
    );
}

impl Control {
    /// Reloads the policy files when they change and on SIGHUP, and passes each that is taken to
    /// `remember`. `loaded` is their signature from before they were first read. They may lie on a
    /// file system that hangs, so a thread of their own reads them.
    pub fn follow_files(
        self: &Arc<Self>,
        path: PathBuf,
        mut loaded: Signature,
        mut hangups: Signal,
        remember: impl Fn(&Policy) + Send + 'static,
    ) -> io::Result<()> {
        let ((ask, asked), control, runtime) =
            (mpsc::sync_channel(1), Arc::clone(self), Handle::current());
        tokio::spawn(async move {
            while hangups.recv().await.is_some() {
                let _ = ask.try_send(());
            }
        });
        let mut seen = loaded.clone();
        let follow = move || loop {
            let was_asked = match asked.recv_timeout(if seen == loaded { LOOK } else { SETTLE }) {
                Err(RecvTimeoutError::Disconnected) => return,
                heard => heard.is_ok(),
            };
            let now = Signature::of(&path);
            if was_asked || (now != loaded && now == seen) {
                loaded = now.clone();
                runtime.block_on(control.reload(files::load(&path), &remember));
            }
            seen = now;
        };
        thread::Builder::new().name("policy".into()).spawn(follow).map(drop)
    }

    async fn reload(
        self: &Arc<Self>,
        parsed: Result<Parsed, Problems>,
        remember: impl Fn(&Policy),
    ) {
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
                remember(&files);
                state.files = files;
                let _ = self.enforce(view, state).await.await;
                health::recover(Feature::Policy, "");
                tracing::info!("reloaded the policy");
                "applied"
            }
            Err(cause) => {
                refuse_files(&cause);
                "refused"
            }
        };
        METRICS.policy_loads.with_label_values(&[result]).inc();
    }
}
