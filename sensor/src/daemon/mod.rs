//! Puts the deciding process together, and takes it down.

mod enforcement;
mod heartbeat;
mod last_policy;
mod listeners;
mod notices;
pub mod preflight;
mod programs;
pub mod supervisor;

use std::{
    io, iter,
    path::PathBuf,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use sensor_engines::{Engines, Places};
use sensor_kernel::system;
use sensor_policy::Policy;
use sensor_store::{Archive, Database, Embedded, Retention, StateDir};
use tokio::{
    runtime::Handle,
    signal::unix::{SignalKind, signal},
    time::{sleep, timeout},
};

pub use self::listeners::Access;
use self::{
    enforcement::{Enforcement, Parts},
    heartbeat::Running,
    listeners::Listeners,
    programs::Recorder,
};
use crate::{
    daemon::supervisor::{Duty, Supervised},
    discovery,
    enforcement::{
        features::KernelFeatures,
        learning::{Outbox, Protected, Unlearned},
        liveness::Liveness,
        marks::{ChangeEvents, Marks},
    },
    reporting::{
        incident::{CommandLines, Log, Masking, Node, Reporter},
        metrics::METRICS,
        sink,
    },
    serving::{
        api::{Hooked, Role, Sensor, Tokens},
        compliance, fleet,
    },
    sources::{
        control::{Control, Reviewer, Source, View, files::Signature},
        kubernetes::{self, Kubernetes},
    },
    workload::Snapshot,
};

/// How long the last incidents may take to leave.
const FLUSH: Duration = Duration::from_secs(2);
/// How long being ready waits for the host to be marked, which never blocks.
const HOST_TIMEOUT: Duration = Duration::from_secs(5);

/// How long an upgrade leaves the work to the process before it, for an engine that is down or a
/// container that is slow to arm.
const UPGRADE_TIMEOUT: Duration = Duration::from_secs(60);
/// How often it looks for what another sensor on this state directory has left.
const REANNOUNCE_EVERY: Duration = Duration::from_secs(10);

pub struct Settings {
    pub policy: Option<PathBuf>,
    pub state_dir: StateDir,
    pub access: Access,
    pub retention: Retention,
    pub command_lines: CommandLines,
    pub sinks: Vec<sink::Address>,
    pub fleet: Option<fleet::Settings>,
    pub kubernetes: Option<kubernetes::Settings>,
    pub runtime_sockets: Places,
    pub change_events: ChangeEvents,
    pub stall_timeout: Duration,
    pub node: Node,
    pub containers: discovery::Options,
    pub compliance: compliance::Options,
}

/// Runs until SIGTERM or SIGINT. Nothing is marked before all that can refuse to start has agreed.
pub async fn run(settings: Settings, supervised: Arc<Supervised>) -> Result<()> {
    let Settings { policy, state_dir, node, mut access, .. } = settings;
    system::keep_little_free_memory();
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let hangups = signal(SignalKind::hangup())?;
    let heartbeat = heartbeat::start(Arc::clone(&supervised), settings.stall_timeout)?;

    let followed = policy.map(|path| (Signature::of(&path), path));
    let files =
        followed.as_ref().map(|(_, path)| last_policy::load(path, &state_dir)).transpose()?;
    let marks = Arc::new(preflight::marks(supervised.generation, settings.change_events)?);
    send_groups(&marks, &supervised)?;

    state_dir.create()?;
    let [token, read_token] = state_dir.ensure_tokens()?;
    access.tokens.extend([(token, Role::Admin), (read_token, Role::Reader)]);
    let masking = Masking::new(&state_dir.ensure_digest_key()?, settings.command_lines)?;
    let log = Log::new(Archive::open(&state_dir.incidents())?)?;
    let (database, own) = Database::open(&state_dir.database())?;
    let database = Arc::new(database.into());
    let own = Arc::new(own);
    let (fleet, source) = match settings.fleet {
        Some(fleet) => {
            fleet.join(&state_dir, &database, own).map(|(fleet, source)| (Some(fleet), source))?
        }
        None => {
            let store = Arc::new(Embedded::new(Arc::clone(&database), Arc::clone(&own)));
            (None, Source { store, last_known: own, mirror: None, before: None })
        }
    };
    let fit = |files: &Policy| {
        View::new(files, Arc::clone(&source.last_known)).map_err(|cause| anyhow!(cause))
    };
    let (files, mut view) = last_policy::fitted(files, &state_dir, fit)?;
    let listeners = Listeners::open(&access, &state_dir, &supervised)?;
    sink::start(settings.sinks, &log)?;

    let (tracker, ring) = preflight::tracker(&marks, &settings.runtime_sockets.cgroup_prefix)?;
    let features = KernelFeatures::of(&marks, &tracker);
    let attribution: &str = features.attribution.into();
    METRICS.attribution.with_label_values(&[attribution]).set(1);
    let programs = Snapshot::read(&state_dir.programs());
    tracker.remembered.replace(&programs);
    tracker.seed();
    system::release_free_memory();
    let reporter = Reporter::start(log, settings.retention, node.clone(), masking)?;
    let restore = |it: kubernetes::Settings| it.restore(&state_dir, &mut view, &reporter);
    let cluster = settings.kubernetes.map(restore).transpose()?;
    let (outbox, learned) = Outbox::new(cluster.as_ref().map(kubernetes::Restored::learned));
    let engines = Arc::new(Engines::new(&settings.runtime_sockets));
    let unlearned = Arc::new(Unlearned::read(&state_dir.unlearned()));
    let protected = Arc::new(Protected::read(&state_dir.protected(), &view.rulebook.policy));
    let parts = Parts {
        protected: Arc::clone(&protected),
        unlearned: Arc::clone(&unlearned),
        marks: Arc::clone(&marks),
        features,
        tracker,
        ring,
        engines: Arc::clone(&engines),
        reporter: Arc::clone(&reporter),
        baselines: state_dir.baselines(),
        outbox: outbox.clone(),
        inherited: std::mem::take(&mut *supervised.inherited.lock()),
    };
    let enforcement = Enforcement::start(settings.containers, parts, Arc::clone(&view.rulebook))?;
    let containers = enforcement.containers.clone();
    let openers = Arc::clone(&enforcement.gate.openers);

    let recorder = Recorder::new(
        Arc::clone(&openers),
        Arc::clone(&unlearned),
        Arc::clone(&protected),
        state_dir.clone(),
        programs,
    );
    tokio::spawn(Arc::clone(&recorder).keep_recording());

    let reviewer = Reviewer { protected: Arc::clone(&protected), outbox: outbox.clone() };
    let control = Control::start(files, source, view, containers.clone(), reviewer);
    let cluster = cluster.map(|it| it.start(&control, node.name.clone())).transpose()?;
    let compliance = compliance::Service::start(
        settings.compliance,
        containers.clone(),
        Arc::clone(&reporter),
        Arc::clone(&control),
        Arc::clone(&database),
    )?;
    tokio::spawn(Arc::clone(&compliance).follow_settings());
    tokio::spawn(Arc::clone(&control).store_learned(learned, database));
    if let Some((signature, path)) = followed {
        let state_dir = state_dir.clone();
        control.follow_files(path, signature, hangups, move |policy| {
            last_policy::remember(&state_dir, policy)
        })?;
    }

    let sensor = Arc::new(Sensor {
        node,
        features,
        tokens: Tokens::new(&access.tokens),
        containers,
        marks,
        openers,
        engines,
        reporter,
        rule_counts: Arc::clone(&enforcement.gate.rule_counts),
        observer: Arc::clone(&enforcement.gate.observer),
        outbox,
        control,
        compliance,
        unlearned,
        protected,
        fleet,
        hooked: Hooked::new(state_dir.hooked()),
    });
    let address = listeners.address;
    let mut servers = listeners.serve(&sensor, access.certificate);
    servers.spawn(listeners::keep_socket(Arc::clone(&sensor), state_dir, Arc::clone(&supervised)));
    if let Some(fleet) = &sensor.fleet {
        servers.spawn(fleet::keep_registered(Arc::clone(fleet), sensor.local()));
        let compliance = Arc::clone(&sensor.compliance);
        servers.spawn(fleet::keep_published(Arc::clone(fleet), compliance, sensor.node.id.clone()));
    }
    let _ = heartbeat.set(Running {
        marks: Arc::clone(&sensor.marks),
        containers: sensor.containers.clone(),
        reporter: Arc::clone(&sensor.reporter),
        runtime: Handle::current(),
        main: Liveness::register("main"),
    });
    supervised.running();
    tracing::info!(version = env!("CARGO_PKG_VERSION"), %address, attribution, "fanward is running");
    tokio::spawn(get_ready(Arc::clone(&sensor), enforcement, Arc::clone(&supervised)));

    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("stopping");
    drop(servers);
    notices::announce(&supervised, &sensor.reporter);
    let _ = tokio::join!(say_goodbye(&sensor, cluster), timeout(FLUSH, recorder.record()));
    Ok(())
}

fn send_groups(marks: &Marks, supervised: &Supervised) -> io::Result<()> {
    for gate in [&marks.gate, &marks.mount_gate, &marks.remote_gate] {
        supervised.send_group(Duty::Gate, gate.rank(), gate)?;
    }
    supervised.send_group(Duty::StartBarrier, marks.start_barrier.rank(), &marks.start_barrier)?;
    marks
        .notifying()
        .try_for_each(|(rank, it)| supervised.send_group(Duty::Notifications, rank, it))
}

async fn get_ready(sensor: Arc<Sensor>, enforcement: Enforcement, supervised: Arc<Supervised>) {
    sensor.hooked.reannounce(&sensor.containers).await;
    sensor.containers.end_reannouncing();
    enforcement.decide_inherited_opens().await;
    let _ = timeout(HOST_TIMEOUT, sensor.containers.host_armed()).await;
    if supervised.is_upgrade.load(Relaxed) {
        let _ = timeout(UPGRADE_TIMEOUT, sensor.containers.all_armed()).await;
    }
    sensor.hooked.reannounce(&sensor.containers).await;
    supervised.ready();
    system::release_idle_code();
    // During an upgrade, be it to this process or from it, the other one takes hooks too.
    for pause in [FLUSH / 20, FLUSH / 4, FLUSH].into_iter().chain(iter::repeat(REANNOUNCE_EVERY)) {
        sleep(pause).await;
        sensor.hooked.reannounce(&sensor.containers).await;
    }
}

/// The gate goes on deciding until the process ends.
async fn say_goodbye(sensor: &Sensor, cluster: Option<Kubernetes>) {
    let deadline = Instant::now() + FLUSH;
    let leave = async {
        if let Some(fleet) = &sensor.fleet {
            fleet.leave().await;
        }
        if let Some(cluster) = cluster {
            cluster.leave().await;
        }
    };
    let _ = tokio::join!(timeout(FLUSH, leave), timeout(FLUSH, sensor.containers.finish()));
    let reporter = Arc::clone(&sensor.reporter);
    let _ = tokio::task::spawn_blocking(move || reporter.flush(deadline + FLUSH / 4)).await;
}
