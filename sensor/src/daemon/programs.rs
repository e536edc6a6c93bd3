//! Keeps the state directory's record of the listed programs that run, so that the next sensor knows
//! them after their files have been replaced.

use std::{collections::HashSet, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{task::spawn_blocking, time::sleep};

use crate::{
    guard::Openers,
    store::StateDir,
    workload::{ProgramExt as _, RunningProgram, Snapshot},
};

const PERIOD: Duration = Duration::from_secs(10);

pub struct Recorder {
    openers: Arc<Openers>,
    state_dir: StateDir,
    written: Mutex<Snapshot>,
}

impl Recorder {
    pub fn new(openers: Arc<Openers>, state_dir: StateDir, written: Snapshot) -> Arc<Self> {
        Arc::new(Self { openers, state_dir, written: written.into() })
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
        let now = written.brought_up_to_date(listed_programs(&self.openers));
        if now == *written {
            return;
        }
        self.openers.tracker.remembered.replace(&now);
        match self.state_dir.set_programs(&crate::text::json_line(&now)) {
            Ok(()) => *written = now,
            Err(error) => tracing::debug!("{error:#}"),
        }
    }
}

/// One process for each listed program that runs in a container. It reads /proc.
fn listed_programs(openers: &Openers) -> Vec<RunningProgram> {
    let mut guards = openers.guards.all();
    guards.sort_by_key(|guard| guard.workload.cgroup);
    let mut programs = Vec::new();
    for guard in guards {
        let rules = guard.rules.load_full();
        let executables = rules.executables.as_ref().filter(|it| it.lists_any());
        let (Some(executables), Some(cgroup)) = (executables, &guard.cgroup) else { continue };
        let mut seen = HashSet::new();
        let mut records = openers.tracker.processes_in(cgroup);
        records
            .retain(|it| executables.lists(&it.program) && seen.insert(it.program.executable_id()));
        programs.extend(records.iter().filter_map(RunningProgram::of));
    }
    programs
}
