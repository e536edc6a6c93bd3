//! Reloads of the policy files.

use std::{
    io,
    path::PathBuf,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};

use sensor_policy::{Conflict, Parsed, Problems};
use tokio::signal::unix::Signal;

use super::files::{self, Signature};
use crate::reporting::health::{self, Feature};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// A change is taken when it has stood for this long, so that a file is not read half written.
const SETTLE: Duration = Duration::from_millis(400);

/// Why changed policy files are refused.
#[derive(Debug, thiserror::Error)]
pub enum ReloadError {
    #[error(transparent)]
    Invalid(Problems),
    /// They conflict with the stored groups.
    #[error(transparent)]
    Conflict(#[from] Conflict),
}

pub fn refuse_files(cause: &str) {
    health::degrade(
        Feature::Policy,
        "",
        format!("the policy files are refused, and the last valid policy is in force: {cause}"),
    );
}

/// Starts a thread that passes the policy files to `reload` when they change and on SIGHUP.
/// `loaded` is their signature from before they were first read. They may be on a file system that
/// hangs, so no other thread reads them.
pub fn follow(
    path: PathBuf,
    mut loaded: Signature,
    mut hangups: Signal,
    reload: impl Fn(Result<Parsed, Problems>) + Send + 'static,
) -> io::Result<()> {
    let (ask, asked) = mpsc::sync_channel(1);
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            let _ = ask.try_send(());
        }
    });
    let mut seen = loaded.clone();
    let follow = move || loop {
        let was_asked =
            match asked.recv_timeout(if seen == loaded { POLL_INTERVAL } else { SETTLE }) {
                Err(RecvTimeoutError::Disconnected) => return,
                heard => heard.is_ok(),
            };
        let now = Signature::of(&path);
        if was_asked || (now != loaded && now == seen) {
            loaded = now.clone();
            reload(files::load(&path));
        }
        seen = now;
    };
    thread::Builder::new().name("policy".into()).spawn(follow).map(drop)
}
