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
mod registry;

use std::{
    collections::{HashMap, VecDeque},
    io,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use sensor_common::Program;
use tokio::sync::mpsc::UnboundedSender;

pub use self::{
    guard::{Guard, State},
    hold::{NO_RUNTIME_BINARY, usual_binaries},
    keeper::Question,
    marks::Marks,
    registry::{Announcement, Registry},
};
use self::{observer::Mailbox, registry::Signal};
use crate::{
    incident::Reporter,
    kernel::{cgroupfs::CgroupId, ebpf::Ring},
    policy::{Lesson, Rulebook},
    workload::{ProgramExt as _, Tracker, engine::Engines},
};

const MAX_SERVICES: usize = 4096;

pub struct Options {
    pub node_name: String,
    /// `None` leaves the host unwatched.
    pub host_root: Option<PathBuf>,
    pub runtime_binaries: Vec<PathBuf>,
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
    own_pid: u32,
    ready: AtomicBool,
    guards: ArcSwap<HashMap<CgroupId, Arc<Guard>>>,
    /// The service groups of the containers that have run, the latest last.
    services: Mutex<VecDeque<String>>,
    observer: Mailbox,
    registry: UnboundedSender<Signal>,
    lessons: UnboundedSender<Lesson>,
}

/// The parts that a [`Watch`] is made of.
pub struct Parts {
    pub marks: Marks,
    pub tracker: Tracker,
    pub ring: Option<Ring>,
    pub engines: Engines,
    pub reporter: Arc<Reporter>,
    /// Where Discover sends what it learns.
    pub lessons: UnboundedSender<Lesson>,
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
        let Parts { marks, tracker, ring, engines, reporter, lessons } = parts;
        let (registry, signals) = tokio::sync::mpsc::unbounded_channel();
        let (observer, guards) = (Mailbox::new()?, ArcSwap::default());
        let watch = Arc::new(Self {
            options,
            marks,
            tracker,
            engines,
            reporter,
            ready: AtomicBool::default(),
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

    /// Whether every running container, and the host, is armed.
    pub fn is_ready(&self) -> bool {
        self.ready.load(Relaxed)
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
