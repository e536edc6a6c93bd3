//! Keeps the state directory's record of the listed programs that run, so that the next sensor knows
//! them after their files have been replaced, and knows how they were started. It keeps the records of
//! what Discover could not learn, and of which services are in Protect, too.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use sensor_policy::{Caller, Learn};
use sensor_store::StateDir;
use serde::Serialize;
use tokio::{task::spawn_blocking, time::sleep};

use crate::{
    enforcement::{
        guard::Openers,
        learning::{Protected, Protection, Unlearned, UnlearnedUse},
        programs::Executable,
    },
    workload::{ProgramExt as _, RunningCaller, RunningProgram, Snapshot},
};

const PERIOD: Duration = Duration::from_secs(10);

pub struct Recorder {
    openers: Arc<Openers>,
    state_dir: StateDir,
    written: Mutex<Snapshot>,
    unlearned: Arc<Unlearned>,
    written_unlearned: Mutex<Option<Vec<UnlearnedUse>>>,
    protected: Arc<Protected>,
    /// `None` until this process has written it.
    written_protected: Mutex<Option<BTreeMap<String, Protection>>>,
}

impl Recorder {
    pub fn new(
        openers: Arc<Openers>,
        unlearned: Arc<Unlearned>,
        protected: Arc<Protected>,
        state_dir: StateDir,
        written: Snapshot,
    ) -> Arc<Self> {
        let written_unlearned = Some(unlearned.list(jiff::Timestamp::now())).into();
        Arc::new(Self {
            openers,
            state_dir,
            written: written.into(),
            unlearned,
            written_unlearned,
            protected,
            written_protected: Mutex::default(),
        })
    }

    pub async fn keep_recording(self: Arc<Self>) {
        loop {
            sleep(PERIOD).await;
            Arc::clone(&self).record().await;
        }
    }

    pub async fn record(self: Arc<Self>) {
        let write = move || {
            self.write_programs();
            let unlearned = || self.unlearned.list(jiff::Timestamp::now());
            write_if_changed(&self.written_unlearned, unlearned, |it| {
                self.state_dir.set_unlearned(it)
            });
            let protected = || self.protected.all();
            write_if_changed(&self.written_protected, protected, |it| {
                self.state_dir.set_protected(it)
            });
        };
        let _ = spawn_blocking(write).await;
    }

    fn write_programs(&self) {
        let mut written = self.written.lock();
        let now =
            written.brought_up_to_date(listed_programs(&self.openers), callers(&self.openers));
        if now == *written {
            return;
        }
        self.openers.tracker.remembered.replace(&now);
        match self.state_dir.set_programs(&sensor_text::text::json_line(&now)) {
            Ok(()) => *written = now,
            Err(error) => tracing::debug!("{error:#}"),
        }
    }
}

/// A write that fails is tried again at the next turn.
fn write_if_changed<T: PartialEq + Serialize>(
    written: &Mutex<Option<T>>,
    now: impl FnOnce() -> T,
    write: impl FnOnce(&str) -> anyhow::Result<()>,
) {
    let mut written = written.lock();
    let now = now();
    if written.as_ref() != Some(&now) && write(&sensor_text::text::json_line(&now)).is_ok() {
        *written = Some(now);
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

/// The processes of the containers whose rules ask how a process was started.
fn callers(openers: &Openers) -> Vec<RunningCaller> {
    let mut callers = Vec::new();
    for guard in openers.guards.all() {
        let rules = guard.rules.load_full();
        let is_asked = rules.plan.callers().any(Caller::needs_ebpf)
            || rules
                .plan
                .all_rulings()
                .any(|it| it.is_taught() && it.rule().learns() == Learn::Callers);
        if !is_asked {
            continue;
        }
        let Some(executables) = &rules.executables else { continue };
        let Some(cgroup) = &guard.cgroup else { continue };
        for record in openers.tracker.processes_in(cgroup) {
            let matched =
                Executable::known(executables, &record.program).matched_arguments(&rules.plan);
            callers.push(RunningCaller::of(&record, matched, &guard.workload.start));
        }
    }
    callers
}
