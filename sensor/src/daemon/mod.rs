//! Puts the deciding process together, and takes it down.

mod heartbeat;
mod last_policy;
mod listeners;
mod notices;
mod programs;

use std::{
    io, iter,
    path::PathBuf,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use tokio::{
    runtime::Handle,
    signal::unix::{SignalKind, signal},
    time::{sleep, timeout},
};

pub use self::listeners::Access;
use self::{heartbeat::Patient, listeners::Listeners, programs::Recorder};
use crate::{
    api::{Hooked, Role, Sensor, Tokens},
    compliance,
    control::{Control, Source, View, files::Signature},
    fleet,
    incident::{Log, Node, Reporter},
    kernel::{fanotify::Rank, system},
    liveness::Liveness,
    policy::Policy,
    preflight, sink,
    store::{Archive, Database, Embedded, Retention, StateDir},
    supervisor::{Duty, Supervised},
    watch::{self, Marks, Parts, Watch},
    workload::{
        Snapshot,
        engine::{Engines, Places},
    },
};

/// How long the last incidents may take to leave.
const FLUSH: Duration = Duration::from_secs(2);
/// How long being ready waits for the host to be marked, which never blocks.
const HOST_PATIENCE: Duration = Duration::from_secs(5);

/// How long an upgrade leaves the work to the process before it, for an engine that is down or a
/// container that is slow to arm.
const UPGRADE_PATIENCE: Duration = Duration::from_secs(60);
/// How often it looks for what another sensor on this state directory has left.
const CHORES: Duration = Duration::from_secs(10);

pub struct Settings {
    pub policy: Option<PathBuf>,
    pub state_dir: StateDir,
    pub access: Access,
    pub retention: Retention,
    pub sinks: Vec<sink::Address>,
    pub fleet: Option<fleet::Settings>,
    pub runtime_sockets: Places,
    pub inotify: bool,
    pub stall_timeout: Duration,
    pub node: Node,
    pub watch: watch::Options,
    pub compliance: compliance::Options,
}

/// Runs until SIGTERM or SIGINT. Nothing is marked before all that can refuse to start has agreed.
pub async fn run(settings: Settings, supervised: Arc<Supervised>) -> Result<()> {
    let Settings { policy, state_dir, node, mut access, .. } = settings;
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let hangups = signal(SignalKind::hangup())?;
    let patient = heartbeat::start(Arc::clone(&supervised), settings.stall_timeout)?;

    let followed = policy.map(|path| (Signature::of(&path), path));
    let files =
        followed.as_ref().map(|(_, path)| last_policy::load(path, &supervised)).transpose()?;
    let marks = preflight::marks(supervised.generation, settings.inotify)?;
    entrust(&marks, &supervised)?;

    state_dir.create()?;
    let [token, read_token] = state_dir.ensure_tokens()?;
    access.tokens.extend([(token, Role::Admin), (read_token, Role::Reader)]);
    let log = Log::new(Archive::open(&state_dir.incidents())?)?;
    let (database, own) = Database::open(&state_dir.database())?;
    let (database, own) = (Arc::new(database.into()), Arc::new(own));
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
    let (files, view) = files.unwrap_or_default().fitted(&supervised, fit)?;
    let listeners = Listeners::open(&access, &state_dir, &supervised)?;
    sink::start(settings.sinks, &log)?;

    let (tracker, ring) = preflight::tracker(&marks)?;
    let programs = Snapshot::read(&state_dir.programs());
    tracker.remembered.replace(&programs);
    tracker.seed();
    system::release_free_memory();
    let reporter = Reporter::start(log, settings.retention, node.clone())?;
    let (lessons, learned) = tokio::sync::mpsc::unbounded_channel();
    let (engines, inherited) = (
        Engines::new(&settings.runtime_sockets),
        std::mem::take(&mut *supervised.inherited.lock()),
    );
    let parts = Parts { marks, tracker, ring, engines, reporter, lessons, inherited };
    let (watch, registry) = Watch::start(settings.watch, parts, Arc::clone(&view.rulebook))?;

    let recorder = Recorder::new(Arc::clone(&watch), state_dir.clone(), programs);
    tokio::spawn(Arc::clone(&recorder).keep_recording());

    let control = Control::start(files, source, view, registry.clone());
    let compliance = compliance::Service::start(
        settings.compliance,
        Arc::clone(&watch),
        Arc::clone(&control),
        Arc::clone(&database),
    )?;
    tokio::spawn(Arc::clone(&compliance).follow_settings());
    tokio::spawn(Arc::clone(&control).store_learned(learned, database));
    if let Some((signature, path)) = followed {
        let supervised = Arc::clone(&supervised);
        control.follow_files(path, signature, hangups, move |policy| {
            last_policy::remember(&supervised, policy)
        })?;
    }

    let (tokens, hooked) = (Tokens::new(&access.tokens), Hooked::new(state_dir.hooked()));
    let sensor =
        Arc::new(Sensor { node, tokens, watch, registry, control, compliance, fleet, hooked });
    let (address, attribution) = (listeners.address, sensor.watch.tracker.source());
    let mut servers = listeners.serve(&sensor, access.certificate);
    servers.spawn(listeners::keep_socket(Arc::clone(&sensor), state_dir, Arc::clone(&supervised)));
    if let Some(fleet) = &sensor.fleet {
        servers.spawn(fleet::keep_registered(Arc::clone(fleet), sensor.local()));
    }
    let _ = patient.set(Patient {
        watch: Arc::clone(&sensor.watch),
        runtime: Handle::current(),
        main: Liveness::register("main"),
    });
    supervised.running();
    tracing::info!(version = env!("CARGO_PKG_VERSION"), %address, attribution, "fanward is running");
    tokio::spawn(get_ready(Arc::clone(&sensor), Arc::clone(&supervised)));

    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("stopping");
    drop(servers);
    notices::announce(&supervised, &sensor.watch.reporter);
    let _ = tokio::join!(say_goodbye(&sensor), timeout(FLUSH, recorder.record()));
    Ok(())
}

fn entrust(marks: &Marks, supervised: &Supervised) -> io::Result<()> {
    let gates = [&marks.gate, &marks.net, &marks.remote_gate].map(|group| (Duty::Gate, group));
    let notes =
        [&marks.opens, &marks.closes, &marks.remote_opens].into_iter().chain(&marks.changes);
    let all = gates.into_iter().chain([(Duty::StartBarrier, &marks.hold)]);
    all.chain(notes.map(|group| (Duty::Notifications, group)))
        .try_for_each(|(duty, group)| supervised.entrust(duty, group.rank(), group))?;
    supervised.entrust(Duty::Notifications, Rank::default(), &marks.inotify)
}

async fn get_ready(sensor: Arc<Sensor>, supervised: Arc<Supervised>) {
    sensor.hooked.recall(&sensor.registry).await;
    sensor.watch.settle().await;
    let _ = timeout(HOST_PATIENCE, sensor.watch.host_armed()).await;
    if supervised.is_upgrade.load(Relaxed) {
        let _ = timeout(UPGRADE_PATIENCE, sensor.watch.all_armed()).await;
    }
    sensor.hooked.recall(&sensor.registry).await;
    supervised.ready();
    system::release_idle_code();
    // During an upgrade, be it to this process or from it, the other one takes hooks too.
    for pause in [FLUSH / 20, FLUSH / 4, FLUSH].into_iter().chain(iter::repeat(CHORES)) {
        sleep(pause).await;
        sensor.hooked.recall(&sensor.registry).await;
    }
}

/// The gate goes on deciding until the process ends.
async fn say_goodbye(sensor: &Sensor) {
    let deadline = Instant::now() + FLUSH;
    let leave = async {
        if let Some(fleet) = &sensor.fleet {
            fleet.leave().await;
        }
    };
    let _ = tokio::join!(timeout(FLUSH, leave), timeout(FLUSH, sensor.registry.flush()));
    let reporter = Arc::clone(&sensor.watch.reporter);
    let _ = tokio::task::spawn_blocking(move || reporter.flush(deadline + FLUSH / 4)).await;
}
