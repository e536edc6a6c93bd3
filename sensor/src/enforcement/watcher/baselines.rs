//! Stores each workload's baseline, on a thread of its own, so that no watcher waits for the disk.

use std::{
    collections::HashMap,
    io,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use parking_lot::Mutex;
use sensor_common::ProcessRecord;
use sensor_kernel::{procfs::Proc, system};
use sensor_policy::HOST_GROUP;
use sensor_store::{Baseline, BaselineDatabase};

use super::pacing::BaselineTimes;
use crate::{
    enforcement::{
        changes::{WatchedFiles, baseline},
        coverage::Disk,
        done::Done,
    },
    reporting::health::{self, Feature},
    workload::Workload,
};

/// How long a watcher waits for the stored baseline. Its events wait meanwhile.
const LOAD_TIMEOUT: Duration = Duration::from_secs(5);
/// Taking a baseline needs about 1 kB for each entry. That memory is given back after this many.
const RELEASE_AFTER: usize = 2000;

enum Job {
    Load(String, Sender<Option<(Baseline, i64)>>),
    /// Write what waits.
    Write(Option<Done>),
}

/// By key: the workload's label, and its latest baseline with its time. `None` deletes it.
type Unwritten = HashMap<String, (String, Option<(Baseline, i64)>)>;

pub struct BaselineStore {
    jobs: Sender<Job>,
    unwritten: Mutex<Unwritten>,
}

/// That of a container differs in every boot, and for every use of its first process's pid.
fn key_of(workload: &Workload) -> String {
    match workload.is_host() {
        true => HOST_GROUP.to_owned(),
        false => format!("{} {} {}", system::boot_id(), workload.start.pid, workload.start.born),
    }
}

fn has_ended(key: &str) -> bool {
    let lives = || {
        let (pid, born) = key.strip_prefix(system::boot_id())?.trim_start().split_once(' ')?;
        Some(Proc(pid.parse().ok()?).lives_since(born.parse().ok()?))
    };
    key != HOST_GROUP && lives() != Some(true)
}

fn open(path: &Path) -> Result<BaselineDatabase> {
    let database = BaselineDatabase::open(path)?;
    database
        .workloads()?
        .iter()
        .filter(|key| has_ended(key))
        .try_for_each(|key| database.delete(key))?;
    Ok(database)
}

fn show_fault(label: &str, error: Option<anyhow::Error>) {
    let reason =
        error.map(|error| format!("changes while no sensor runs will not be reported: {error:#}"));
    health::set(Feature::Baselines, label, reason.as_deref());
}

/// The subject of a fault that a later write does not mend.
fn at_start(workload: &Workload) -> String {
    format!("{} at start", workload.label())
}

impl BaselineStore {
    /// A database that cannot be opened is left as it is, and the sensor goes on without.
    pub fn start(path: PathBuf) -> io::Result<Arc<Self>> {
        let (jobs, waiting) = unbounded();
        let store = Arc::new(Self { jobs, unwritten: Mutex::default() });
        let own = Arc::clone(&store);
        system::spawn("baselines", move || {
            let database = open(&path).map_err(|error| show_fault("", Some(error))).ok();
            own.serve(database.as_ref(), &waiting);
        })?;
        Ok(store)
    }

    fn serve(&self, database: Option<&BaselineDatabase>, jobs: &Receiver<Job>) {
        let mut entries = 0;
        for job in jobs {
            let unwritten = std::mem::take(&mut *self.unwritten.lock());
            let Some(database) = database else { continue };
            for (key, (label, baseline)) in unwritten {
                match baseline {
                    Some((baseline, at)) => {
                        entries += baseline.entries.len();
                        show_fault(&label, database.put(&key, &baseline, at).err())
                    }
                    None => {
                        let _ = database.delete(&key);
                        show_fault(&label, None);
                    }
                }
            }
            match job {
                Job::Load(key, reply) => {
                    let stored = database.get(&key);
                    if let Err(error) = &stored {
                        tracing::warn!("a stored baseline cannot be read: {error:#}");
                    }
                    let _ = reply.send(stored.unwrap_or_default());
                }
                Job::Write(done) => drop(done),
            }
            if entries >= RELEASE_AFTER && jobs.is_empty() {
                entries = 0;
                system::release_free_memory();
            }
        }
    }

    fn write(&self, workload: &Workload, baseline: Option<(Baseline, i64)>) {
        let had_any = self
            .unwritten
            .lock()
            .insert(key_of(workload), (workload.label().to_owned(), baseline))
            .is_some();
        if !had_any {
            let _ = self.jobs.send(Job::Write(None));
        }
    }
}

/// One watcher's part.
pub struct WorkloadBaseline {
    store: Arc<BaselineStore>,
    pub times: BaselineTimes,
}

impl WorkloadBaseline {
    pub fn new(store: Arc<BaselineStore>) -> Self {
        Self { store, times: BaselineTimes::default() }
    }

    /// Reports what has changed since an earlier sensor stored this workload's baseline.
    pub fn report_differences(&self, files: &mut WatchedFiles<Disk>, running: &[ProcessRecord]) {
        let (reply, answer) = bounded(1);
        let workload = Arc::clone(files.workload());
        let _ = self.store.jobs.send(Job::Load(key_of(&workload), reply));
        match answer.recv_timeout(LOAD_TIMEOUT) {
            Ok(Some((stored, saved))) => {
                baseline::report_differences(files, &stored, saved, running)
            }
            Err(error) if error.is_timeout() => health::degrade(
                Feature::Baselines,
                &at_start(&workload),
                "its baseline was not read in time, so what changed while no sensor ran is not reported",
            ),
            _ => {}
        }
    }

    pub fn store(&mut self, files: &mut WatchedFiles<Disk>) {
        let began = Instant::now();
        let taken = (baseline::take(files), system::wall_now());
        self.store.write(files.workload(), Some(taken));
        self.times.note_stored(began, began.elapsed());
    }

    /// Drops `done` once the baselines so far are on disk.
    pub fn flush(&self, done: Done) {
        let _ = self.store.jobs.send(Job::Write(Some(done)));
    }

    /// That of a container which has ended.
    pub fn forget(&self, workload: &Workload) {
        health::recover(Feature::Baselines, &at_start(workload));
        if !workload.is_host() {
            self.store.write(workload, None);
        }
    }
}
