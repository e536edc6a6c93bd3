//! Accepts connections, within limits that no client can use to stall the sensor.

use std::{io, net::SocketAddr, os::fd::AsFd, sync::Arc, time::Duration};

use axum::{Router, extract::Request, response::IntoResponse as _};
use hyper::{body::Incoming, server::conn::http1, service::Service};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use sensor_kernel::descriptors;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, UnixListener},
    sync::Semaphore,
    time::{sleep, timeout},
};

use super::{
    Certificate,
    connections::{Connections, MAX_CONNECTIONS, Sharing},
    error::Code,
};
use crate::reporting::metrics::METRICS;

/// So many connections beyond the limit are told that there is no room. Any beyond them are closed.
const MAX_REFUSALS: usize = 32;
const MAX_HEAD: usize = 64 << 10;
/// The longest that a client may take over a handshake, over a request's head or its body, or
/// before its next request.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// The longest that a client may leave a reply unread.
const UNREAD: Duration = Duration::from_secs(30);

/// Who sent a request. `None` on the socket in the state directory.
#[derive(Clone, Copy)]
pub struct Peer(pub Option<SocketAddr>);

pub struct Server {
    routes: Router,
    certificate: Option<Arc<Certificate>>,
    connections: Connections,
    refusals: Arc<Semaphore>,
}

impl Server {
    pub fn new(routes: Router, certificate: Option<Arc<Certificate>>) -> Self {
        let refusals = Arc::new(Semaphore::new(MAX_REFUSALS));
        Self { routes, certificate, connections: Connections::new(Sharing::Fair), refusals }
    }

    /// For an address that any pod can reach, with no token.
    pub fn for_metrics(routes: Router) -> Self {
        Self { connections: Connections::new(Sharing::NewestFirst), ..Self::new(routes, None) }
    }

    pub async fn serve_tcp(mut self, listener: TcpListener) {
        loop {
            let Some((stream, peer)) = accepted(listener.accept().await).await else { continue };
            let _ = rustix::net::sockopt::set_tcp_user_timeout(
                stream.as_fd(),
                UNREAD.as_millis() as u32,
            );
            let _ = stream.set_nodelay(true);
            self.admit(stream, Peer(Some(peer)));
            // A flood must not push a connection out before it has had its turn.
            tokio::task::yield_now().await;
        }
    }

    pub async fn serve_unix(mut self, listener: UnixListener) {
        loop {
            if let Some((stream, _)) = accepted(listener.accept().await).await {
                self.admit(stream, Peer(None));
            }
        }
    }

    fn admit(
        &mut self,
        stream: impl AsyncRead + AsyncWrite + AsFd + Send + Unpin + 'static,
        peer: Peer,
    ) {
        let Ok(stream) = descriptors::spare(stream) else {
            return METRICS.api_requests.with_label_values(&["busy"]).inc();
        };
        let client = peer.0.map(|address| address.ip());
        let has_room = self.connections.make_room(client);
        let routes = has_room.then(|| self.routes.clone());
        let mut refusal = None;
        if !has_room {
            METRICS.api_requests.with_label_values(&["busy"]).inc();
            let Ok(place) = Arc::clone(&self.refusals).try_acquire_owned() else { return };
            refusal = Some(place);
        }
        let tls = self.certificate.as_ref().map(|certificate| certificate.acceptor());
        let task = tokio::spawn(async move {
            match tls {
                None => serve_connection(stream, peer, routes).await,
                Some(tls) => match timeout(REQUEST_TIMEOUT, tls.accept(stream)).await {
                    Ok(Ok(stream)) => serve_connection(stream, peer, routes).await,
                    _ => tracing::debug!(peer = ?peer.0, "no TLS handshake"),
                },
            }
            drop(refusal);
        });
        if has_room {
            self.connections.add(client, task);
        }
    }
}

/// Out of descriptors, the same connection would fail again at once.
async fn accepted<T>(outcome: io::Result<T>) -> Option<T> {
    if outcome.is_err() {
        sleep(Duration::from_millis(100)).await;
    }
    outcome.ok()
}

/// Without `routes`, it answers once that there is no room.
async fn serve_connection(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: Peer,
    routes: Option<Router>,
) {
    let busy = async || {
        Code::Busy
            .with(format!("this address has {MAX_CONNECTIONS} connections already"))
            .into_response()
    };
    let mut server = http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(REQUEST_TIMEOUT).max_buf_size(MAX_HEAD);
    server.keep_alive(routes.is_some());
    let routes = TowerToHyperService::new(routes.unwrap_or_else(|| Router::new().fallback(busy)));
    let service = hyper::service::service_fn(|mut request: Request<Incoming>| {
        request.extensions_mut().insert(peer);
        routes.call(request)
    });
    let _ = server.serve_connection(TokioIo::new(stream), service).await;
}
