//! Keeps the state directory's record of the listed programs that run, so that the next sensor knows
//! them after their files have been replaced.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{task::spawn_blocking, time::sleep};

use crate::{store::StateDir, watch::Watch, workload::Snapshot};

const PERIOD: Duration = Duration::from_secs(10);

pub struct Recorder {
    watch: Arc<Watch>,
    state_dir: StateDir,
    written: Mutex<Snapshot>,
}

impl Recorder {
    pub fn new(watch: Arc<Watch>, state_dir: StateDir, written: Snapshot) -> Arc<Self> {
        Arc::new(Self { watch, state_dir, written: written.into() })
    }

    pub async fn keep_recording(self: Arc<Self>) {
        loop {
            sleep(PERIOD).await;
            Arc::clone(&self).record().await;
        }
    }

    pub async fn record(self: Arc<Self>) {
        let _ = spawn_blocking(move || self.write_if_changed()).await;
    }

    fn write_if_changed(&self) {
        let mut written = self.written.lock();
        let now = written.brought_up_to_date(self.watch.listed_programs());
        if now == *written {
            return;
        }
        self.watch.tracker.remembered.replace(&now);
        match self.state_dir.set_programs(&crate::text::json_line(&now)) {
            Ok(()) => *written = now,
            Err(error) => tracing::debug!("{error:#}"),
        }
    }
}
