//! Puts the running sensor together, and takes it down.

use std::{
    net::SocketAddr,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context as _, Result, anyhow};
use tokio::{
    net::{TcpListener, UnixListener},
    signal::unix::{SignalKind, signal},
};

use crate::{
    api::{self, Certificate, Role, Server, Tokens},
    compliance,
    control::{self, Control, Source, View, files},
    fleet,
    incident::{Log, Node, Reporter},
    kernel::system,
    policy::Policy,
    preflight, sink,
    store::{Archive, Database, Embedded, Retention, StateDir},
    watch::{self, Parts, Watch},
    workload::engine::{Engines, Places},
};

/// How long the last incidents may take to leave.
const FLUSH: Duration = Duration::from_secs(2);

/// Who can reach the API.
pub struct Access {
    pub listen: SocketAddr,
    pub metrics_listen: Option<SocketAddr>,
    pub certificate: Option<Arc<Certificate>>,
    /// Beside those in the state directory.
    pub tokens: Vec<(String, Role)>,
}

pub struct Settings {
    pub policy: Option<PathBuf>,
    pub state_dir: StateDir,
    pub access: Access,
    pub retention: Retention,
    pub sinks: Vec<sink::Address>,
    pub fleet: Option<fleet::Settings>,
    pub runtime_sockets: Places,
    pub inotify: bool,
    pub node: Node,
    pub watch: watch::Options,
    pub compliance: compliance::Options,
}

async fn listen(address: SocketAddr, flag: &str) -> Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}; is another sensor running? Choose another address with {flag}"))
}

/// Runs until SIGTERM or SIGINT. Nothing is marked before all that can refuse to start has agreed.
pub async fn run(settings: Settings) -> Result<()> {
    let Settings { policy, state_dir, node, mut access, .. } = settings;
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let hangups = signal(SignalKind::hangup())?;

    let followed = policy.map(|path| (files::Signature::of(&path), path));
    let parsed = followed.as_ref().map(|(_, path)| files::load(path)).transpose()?;
    let files =
        parsed.inspect(control::log_warnings).map_or_else(Policy::default, |parsed| parsed.policy);

    system::raise_descriptor_limit();
    let marks = preflight::marks(settings.inotify)?;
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
    let view = View::new(&files, Arc::clone(&source.last_known)).map_err(|cause| anyhow!(cause))?;
    let listener = listen(access.listen, "--listen").await?;
    let metrics_listener = match access.metrics_listen {
        Some(address) => Some(listen(address, "--metrics-listen").await?),
        None => None,
    };

    sink::start(settings.sinks, &log)?;

    let (tracker, ring) = preflight::tracker(&marks)?;
    tracker.seed();
    system::release_free_memory();
    let reporter = Reporter::start(log, settings.retention, node.clone())?;
    let (lessons, learned) = tokio::sync::mpsc::unbounded_channel();
    let engines = Engines::new(&settings.runtime_sockets);
    let parts = Parts { marks, tracker, ring, engines, reporter: Arc::clone(&reporter), lessons };
    let (watch, registry) = Watch::start(settings.watch, parts, Arc::clone(&view.rulebook))?;

    let control = Control::start(files, source, view, registry.clone());
    let compliance = compliance::Service::start(
        settings.compliance,
        Arc::clone(&watch),
        Arc::clone(&control),
        Arc::clone(&database),
    )?;
    tokio::spawn(Arc::clone(&compliance).follow_settings());
    tokio::spawn(Arc::clone(&control).follow_lessons(learned, database));
    if let Some((signature, path)) = followed {
        tokio::spawn(Arc::clone(&control).follow_files(path, signature, hangups));
    }

    let (address, attribution) = (listener.local_addr()?, watch.tracker.source());
    let tokens = Tokens::new(&access.tokens);
    let sensor =
        Arc::new(api::Sensor { node, tokens, watch, registry, control, compliance, fleet });
    if let Some(fleet) = &sensor.fleet {
        tokio::spawn(Arc::clone(fleet).attend(sensor.local()));
    }
    let routes = api::all_routes(&sensor);
    tokio::spawn(Server::new(routes.clone(), access.certificate).serve_tcp(listener));
    tokio::spawn(
        Server::new(routes, None).serve_unix(UnixListener::from_std(state_dir.listen()?)?),
    );
    if let Some(listener) = metrics_listener {
        tracing::info!(address = %listener.local_addr()?, "serving metrics");
        tokio::spawn(Server::new(api::open_routes(&sensor), None).serve_tcp(listener));
    }
    state_dir.set_address(address)?;
    tracing::info!(version = env!("CARGO_PKG_VERSION"), %address, attribution, "fanward is running");

    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("stopping");
    // The gate goes on deciding until the process ends, which closes the groups and frees all.
    let deadline = Instant::now() + FLUSH;
    let leave = async {
        if let Some(fleet) = &sensor.fleet {
            fleet.leave().await
        }
    };
    let _ = tokio::join!(
        tokio::time::timeout(FLUSH / 4, leave),
        tokio::time::timeout_at(deadline.into(), sensor.registry.flush())
    );
    reporter.flush(deadline);
    Ok(())
}
