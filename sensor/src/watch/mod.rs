//! Puts the policy in force.
//!
//! - The `registry` finds containers and gives each a [`Guard`] and a `keeper`.
//! - A keeper marks its workload's files, and turns their changes into findings.
//! - The `gate` answers the opens that wait.
//! - The `observer` reads every notification and names its process.
//! - `hold` keeps a container from starting until it is armed.

mod aliases;
mod executables;
mod gate;
mod guard;
mod hold;
mod keeper;
mod marks;
mod observer;
mod probe;
mod registry;
mod remote;
mod rule_counts;
mod runtimes;

use std::{
    collections::{HashMap, HashSet, VecDeque},
    io,
    os::fd::AsFd as _,
    path::PathBuf,
    sync::Arc,
    thread,
    time::Duration,
};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use sensor_common::{ProcessRecord, Program};
use tokio::sync::mpsc::UnboundedSender;

pub use self::{
    guard::{Guard, State},
    hold::NO_RUNTIME_BINARY,
    keeper::{Proof, ProofOutcome, Question},
    marks::Marks,
    registry::{Announcement, Registry},
    runtimes::RuntimeBinaries,
};
use self::{
    keeper::Input,
    observer::Mailbox,
    probe::Probes,
    registry::{Signal, Summary},
    rule_counts::RuleCounts,
};
use crate::{
    health::{self, Feature},
    incident::Reporter,
    kernel::{cgroupfs::CgroupId, descriptors, ebpf::Ring, fanotify::Group, system},
    policy::{LearnedEntry, Rulebook},
    workload::{
        Doubt, ProgramExt as _, RunningProgram, TIME_TO_CLAIM, Tracker, Unidentified,
        engine::Engines,
    },
};

const MAX_SERVICES: usize = 4096;
/// How often a start looks whether it has ended.
const LOOK: Duration = Duration::from_millis(5);

pub struct Options {
    pub node_name: String,
    /// `None` leaves the host unwatched.
    pub host_root: Option<PathBuf>,
    pub runtime_binaries: RuntimeBinaries,
    /// The longest that a container's start is held.
    pub hold_timeout: Duration,
}

/// What the threads share.
pub struct Watch {
    pub options: Options,
    pub marks: Marks,
    pub tracker: Tracker,
    pub engines: Engines,
    pub reporter: Arc<Reporter>,
    pub rule_counts: RuleCounts,
    own_pid: u32,
    summary: ArcSwap<Summary>,
    probes: Probes,
    /// The groups of crashed sensors, until their opens are being decided.
    inherited: Mutex<Vec<Group>>,
    guards: ArcSwap<HashMap<CgroupId, Arc<Guard>>>,
    /// The service groups of the containers that have run, the latest last.
    services: Mutex<VecDeque<String>>,
    observer: Mailbox,
    registry: UnboundedSender<Signal>,
    lessons: UnboundedSender<LearnedEntry>,
}

#[expect(clippy::large_enum_variant, reason = "the gate does not allocate")]
enum Opener {
    Sensor,
    /// No container's rules bind it.
    Unbound,
    Bound(ProcessRecord, Arc<Guard>),
}

/// The parts that a [`Watch`] is made of.
pub struct Parts {
    pub marks: Marks,
    pub tracker: Tracker,
    pub ring: Option<Ring>,
    pub engines: Engines,
    pub reporter: Arc<Reporter>,
    /// Where Discover sends what it learns.
    pub lessons: UnboundedSender<LearnedEntry>,
    pub inherited: Vec<Group>,
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    thread::Builder::new().name(name.to_owned()).spawn(work).map(drop)
}

impl Watch {
    /// Starts the threads, and the registry on the current tokio runtime.
    pub fn start(
        options: Options,
        parts: Parts,
        rulebook: Arc<Rulebook>,
    ) -> io::Result<(Arc<Self>, Registry)> {
        let Parts { marks, tracker, ring, engines, reporter, lessons, inherited } = parts;
        let (registry, signals) = tokio::sync::mpsc::unbounded_channel();
        let (observer, guards) = (Mailbox::new()?, ArcSwap::default());
        let watch = Arc::new(Self {
            options,
            marks,
            tracker,
            engines,
            reporter,
            rule_counts: RuleCounts::default(),
            summary: ArcSwap::default(),
            probes: Probes::default(),
            inherited: inherited.into(),
            own_pid: std::process::id(),
            guards,
            services: Mutex::default(),
            observer,
            registry,
            lessons,
        });
        observer::start(&watch, ring)?;
        gate::start(&watch)?;
        hold::start(&watch)?;
        let registry = Registry::start(&watch, rulebook, signals);
        Ok((watch, registry))
    }

    /// The guards of the running containers, and the host's.
    pub fn guards(&self) -> Vec<Arc<Guard>> {
        self.guards.load().values().cloned().collect()
    }

    /// Whether every running container that can be armed is, and the host too.
    pub fn is_ready(&self) -> bool {
        self.summary.load().ready
    }

    /// The containers that no known engine has claimed in time, by their cgroups.
    pub fn unidentified(&self) -> Vec<Unidentified> {
        let engines = self.engines.statuses();
        let summary = self.summary.load();
        let overdue = summary.strangers.iter().filter(|it| it.since.elapsed() >= TIME_TO_CLAIM);
        let mut list: Vec<_> = overdue
            .map(|it| Unidentified::new(&it.cgroup, &it.claim, &it.doubt, &engines))
            .collect();
        list.sort_by(|a, b| a.cgroup.cmp(&b.cgroup));
        list
    }

    /// Ends when the containers that were found are armed or given up.
    pub async fn settled(&self) {
        while !self.summary.load().settled {
            tokio::time::sleep(LOOK).await;
        }
    }

    /// Ends when, after that, the opens that a crashed sensor has left are decided.
    pub async fn settle(self: &Arc<Self>) {
        self.settled().await;
        let inherit = |group| {
            let watch = Arc::clone(self);
            tokio::task::spawn_blocking(move || gate::inherit(&watch, group))
        };
        let groups = std::mem::take(&mut *self.inherited.lock());
        futures_util::future::join_all(groups.into_iter().map(inherit)).await;
    }

    /// Ends when every container is armed, and none may belong to an engine that is down.
    pub async fn all_armed(&self) {
        let lacks_engine = || {
            let engines = self.engines.statuses();
            let summary = self.summary.load();
            summary.strangers.iter().any(|it| it.doubt == Doubt::Unclaimed && it.claim.has_id())
                && (engines.is_empty() || engines.iter().any(|it| it.error.is_some()))
        };
        while lacks_engine() || !self.is_ready() {
            while lacks_engine() {
                tokio::time::sleep(LOOK).await;
            }
            // An engine that has come back is yet to be asked.
            tokio::time::sleep(100 * LOOK).await;
        }
    }

    pub async fn host_armed(&self) {
        while self
            .guards()
            .iter()
            .any(|guard| guard.workload.is_host() && guard.state() == State::Arming)
        {
            tokio::time::sleep(LOOK).await;
        }
    }

    /// One process for each listed program that runs in a container. It reads /proc.
    pub fn listed_programs(&self) -> Vec<RunningProgram> {
        let mut guards = self.guards();
        guards.sort_by_key(|guard| guard.workload.cgroup);
        let mut programs = Vec::new();
        for guard in guards {
            let rules = guard.rules.load_full();
            let executables = rules.executables.as_ref().filter(|it| it.lists_any());
            let (Some(executables), Some(cgroup)) = (executables, &guard.cgroup) else { continue };
            let mut seen = HashSet::new();
            let mut records = self.tracker.processes_in(cgroup);
            records.retain(|it| {
                executables.lists(&it.program) && seen.insert(it.program.executable_id())
            });
            programs.extend(records.iter().filter_map(RunningProgram::of));
        }
        programs
    }

    /// Whether events wait for the vital threads of this name.
    pub fn has_queue(&self, name: &str) -> bool {
        let group = match name {
            "gate" => &self.marks.gate,
            "net" => &self.marks.net,
            "hold" => &self.marks.hold,
            "observer" => &self.marks.opens,
            _ => return false,
        };
        system::readable([group.as_fd()], Some(Duration::ZERO)).is_ok_and(|[waits]| waits)
    }

    /// Tells of a shortage of descriptors, and afterwards makes up for what it has cost.
    pub fn mind_descriptors(&self) {
        if descriptors::take_shortage() {
            let limit = descriptors::limit();
            health::degrade(
                Feature::Descriptors,
                "",
                format!(
                    "all but the gate's share of {limit} open files are in use, so containers and files may go unarmed; raise the limit"
                ),
            );
        } else if health::reason(Feature::Descriptors, "").is_some() && descriptors::has_room() {
            health::recover(Feature::Descriptors, "");
            self.signal(Signal::Resync);
            self.guards().iter().for_each(|guard| {
                guard.inbox.order(Input::Missed);
                guard.inbox.rescan();
            });
        }
    }

    /// The service groups of the containers that have run since the sensor started.
    pub fn services(&self) -> Vec<String> {
        self.services.lock().iter().cloned().collect()
    }

    pub fn forget_service(&self, group: &str) {
        self.services.lock().retain(|known| known != group);
    }

    fn note_service(&self, group: String) {
        let mut services = self.services.lock();
        services.retain(|known| *known != group);
        services.push_back(group);
        if services.len() > MAX_SERVICES {
            services.pop_front();
        }
    }

    /// Who a thread is. The gate judges every open by this.
    fn opener(&self, tid: u32) -> Opener {
        match self.tracker.of_thread(tid) {
            Some(record) if record.header.pid == self.own_pid => Opener::Sensor,
            Some(record) => match self.guard_of(&record.program) {
                Some(guard) => Opener::Bound(record, guard),
                None => Opener::Unbound,
            },
            None => Opener::Unbound,
        }
    }

    /// The guard that the gate would judge a container's thread by.
    fn attribute(&self, tid: u32) -> Option<(ProcessRecord, Arc<Guard>)> {
        match self.opener(tid) {
            Opener::Bound(record, guard) => Some((record, guard)),
            Opener::Sensor | Opener::Unbound => None,
        }
    }

    /// The guard whose rules bind a program: that of the outermost container that it is in.
    fn guard_of(&self, program: &Program) -> Option<Arc<Guard>> {
        let guards = self.guards.load();
        program.homes().find_map(|cgroup| guards.get(&cgroup)).cloned()
    }

    fn signal(&self, signal: Signal) {
        // The registry ends only with the process.
        let _ = self.registry.send(signal);
    }
}
