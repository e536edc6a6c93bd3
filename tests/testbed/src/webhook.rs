//! A receiver of webhooks, which can be told to fail.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicU16, Ordering::Relaxed},
};

use crate::{HttpServer, Received, http_reply};

pub struct Webhook {
    pub address: String,
    status: Arc<AtomicU16>,
    /// Each with what it was answered.
    deliveries: Arc<Mutex<Vec<(u16, Received)>>>,
    _server: HttpServer,
}

impl Webhook {
    /// It refuses every body with this in it.
    pub const UNWELCOME: &str = "unwelcome";

    pub fn start() -> Self {
        let status = Arc::new(AtomicU16::new(200));
        let deliveries = Arc::new(Mutex::new(Vec::new()));
        let usual = Arc::clone(&status);
        let log = Arc::clone(&deliveries);
        let server = HttpServer::start(move |request| {
            let status =
                if request.body.contains(Self::UNWELCOME) { 413 } else { usual.load(Relaxed) };
            log.lock().expect("no panic").push((status, request.clone()));
            http_reply(status, "", b"")
        });
        Self { address: server.address.clone(), status, deliveries, _server: server }
    }

    pub fn answer(&self, status: u16) {
        self.status.store(status, Relaxed);
    }

    /// Those that got this answer.
    pub fn deliveries(&self, status: u16) -> Vec<Received> {
        let all = self.deliveries.lock().expect("no panic");
        all.iter().filter(|(own, _)| *own == status).map(|(_, request)| request.clone()).collect()
    }
}
