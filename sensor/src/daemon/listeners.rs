//! The listening sockets. The first deciding process makes them and the supervisor keeps them, so no
//! client is refused while a sensor is replaced.

use std::{
    io::ErrorKind,
    net::{SocketAddr, TcpListener},
    os::fd::OwnedFd,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context as _, Result};
use sensor_store::StateDir;
use tokio::task::JoinSet;

use crate::{
    daemon::supervisor::Supervised,
    serving::api::{self, Certificate, Role, Sensor, Server},
};

/// The name under which the supervisor keeps the local socket.
const SOCKET: &str = "socket";
const SOCKET_CHECK_INTERVAL: Duration = Duration::from_secs(10);

/// Who can reach the API.
pub struct Access {
    pub listen: SocketAddr,
    pub metrics_listen: Option<SocketAddr>,
    pub certificate: Option<Arc<Certificate>>,
    /// In addition to those in the state directory.
    pub tokens: Vec<(String, Role)>,
}

pub struct Listeners {
    api: tokio::net::TcpListener,
    metrics: Option<tokio::net::TcpListener>,
    local: tokio::net::UnixListener,
    pub address: SocketAddr,
}

impl Listeners {
    pub fn open(access: &Access, state_dir: &StateDir, supervised: &Supervised) -> Result<Self> {
        let kept = |name: &str, make: &dyn Fn() -> Result<OwnedFd>| match supervised.take_kept(name)
        {
            Some(fd) => anyhow::Ok(fd),
            None => make().and_then(|fd| Ok(supervised.keep(name, &fd).map(|()| fd)?)),
        };
        let tcp = |flag: &str, address: SocketAddr| {
            let bind = || {
                let listener = TcpListener::bind(address).with_context(|| {
                    format!("cannot listen on {address}; is another sensor running? Choose another address with --{flag}")
                })?;
                Ok(listener.set_nonblocking(true).map(|()| listener.into())?)
            };
            anyhow::Ok(tokio::net::TcpListener::from_std(kept(flag, &bind)?.into())?)
        };
        let api = tcp("listen", access.listen)?;
        let metrics =
            access.metrics_listen.map(|address| tcp("metrics-listen", address)).transpose()?;
        let address = api.local_addr()?;
        let local = kept(SOCKET, &|| {
            state_dir.set_address(address).and_then(|()| Ok(state_dir.listen()?.into()))
        })?;
        Ok(Self { api, metrics, local: tokio::net::UnixListener::from_std(local.into())?, address })
    }

    /// They accept until the set is dropped.
    pub fn serve(self, sensor: &Arc<Sensor>, certificate: Option<Arc<Certificate>>) -> JoinSet<()> {
        let mut servers = JoinSet::new();
        let routes = api::routes::all(sensor);
        servers.spawn(Server::new(routes.clone(), certificate).serve_tcp(self.api));
        servers.spawn(Server::new(routes, None).serve_unix(self.local));
        if let Some(listener) = self.metrics {
            if let Ok(address) = listener.local_addr() {
                tracing::info!(%address, "serving metrics");
            }
            servers
                .spawn(Server::for_metrics(api::routes::without_token(sensor)).serve_tcp(listener));
        }
        servers
    }
}

/// Takes the socket's name back from a second sensor that has come and gone, as in an update that was
/// rolled back.
pub async fn keep_socket(sensor: Arc<Sensor>, state_dir: StateDir, supervised: Arc<Supervised>) {
    let state_dir = Arc::new(state_dir);
    let mut servers = JoinSet::new();
    loop {
        tokio::time::sleep(SOCKET_CHECK_INTERVAL).await;
        let state_dir = Arc::clone(&state_dir);
        let renew = move || {
            state_dir
                .connect()
                .err()
                .filter(|error| error.kind() == ErrorKind::ConnectionRefused)?;
            state_dir.listen().ok()
        };
        if let Ok(Some(listener)) = tokio::task::spawn_blocking(renew).await
            && supervised.keep(SOCKET, &listener).is_ok()
            && let Ok(listener) = tokio::net::UnixListener::from_std(listener)
        {
            servers.spawn(Server::new(api::routes::all(&sensor), None).serve_unix(listener));
        }
    }
}
