//! Accepts connections, within limits that no client can use to stall the sensor.

use std::{io, net::SocketAddr, os::fd::AsFd, sync::Arc, time::Duration};

use axum::{Router, extract::Request, response::IntoResponse as _};
use hyper::{body::Incoming, server::conn::http1, service::Service};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, UnixListener},
    sync::Semaphore,
    time::{sleep, timeout},
};

use super::{Certificate, error::Code};
use crate::{kernel::descriptors, metrics::METRICS};

/// For each address.
const MAX_CONNECTIONS: usize = 128;
/// So many more are told that there is no room. Any beyond them are closed.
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
    places: Arc<Semaphore>,
    refusals: Arc<Semaphore>,
}

impl Server {
    pub fn new(routes: Router, certificate: Option<Arc<Certificate>>) -> Self {
        let [places, refusals] =
            [MAX_CONNECTIONS, MAX_REFUSALS].map(|count| Arc::new(Semaphore::new(count)));
        Self { routes, certificate, places, refusals }
    }

    pub async fn serve_tcp(self, listener: TcpListener) {
        loop {
            let Some((stream, peer)) = accepted(listener.accept().await).await else { continue };
            let _ = rustix::net::sockopt::set_tcp_user_timeout(
                stream.as_fd(),
                UNREAD.as_millis() as u32,
            );
            let _ = stream.set_nodelay(true);
            self.admit(stream, Peer(Some(peer)));
        }
    }

    pub async fn serve_unix(self, listener: UnixListener) {
        loop {
            if let Some((stream, _)) = accepted(listener.accept().await).await {
                self.admit(stream, Peer(None));
            }
        }
    }

    fn admit(
        &self,
        stream: impl AsyncRead + AsyncWrite + AsFd + Send + Unpin + 'static,
        peer: Peer,
    ) {
        let Ok(stream) = descriptors::spare(stream) else {
            return METRICS.api_requests.with_label_values(&["busy"]).inc();
        };
        let (place, routes) = match Arc::clone(&self.places).try_acquire_owned() {
            Ok(place) => (place, Some(self.routes.clone())),
            Err(_) => {
                METRICS.api_requests.with_label_values(&["busy"]).inc();
                let Ok(place) = Arc::clone(&self.refusals).try_acquire_owned() else { return };
                (place, None)
            }
        };
        let tls = self.certificate.as_ref().map(|certificate| certificate.acceptor());
        tokio::spawn(async move {
            match tls {
                None => serve_connection(stream, peer, routes).await,
                Some(tls) => match timeout(REQUEST_TIMEOUT, tls.accept(stream)).await {
                    Ok(Ok(stream)) => serve_connection(stream, peer, routes).await,
                    _ => tracing::debug!(peer = ?peer.0, "no TLS handshake"),
                },
            }
            drop(place);
        });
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
