//! Answers HTTPS requests with status 429, as an overloaded Kubernetes API server does.
//!
//! The real server cannot be made to refuse every request: its limits apply only to requests that
//! run at the same time, and never to watches.

use std::{
    io::{self, BufRead as _, BufReader, Write as _},
    net::{Shutdown, TcpStream},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use rustls::{
    ServerConfig, ServerConnection, StreamOwned,
    crypto::aws_lc_rs,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject as _},
};
use serde_json::json;

use crate::Certificates;

const RETRY_AFTER_SECONDS: u32 = 1;
const IDLE_LIMIT: Duration = Duration::from_secs(60);

pub(crate) struct Throttle {
    tls: Arc<ServerConfig>,
    /// The path of each request, and a time just before its answer.
    answered: Mutex<Vec<(String, Instant)>>,
}

impl Throttle {
    /// With the server's own certificate, a client cannot tell this from the server.
    pub fn new(certificates: &Certificates) -> Self {
        let certificate = CertificateDer::from_pem_file(&certificates.cert).expect("a certificate");
        let key = PrivateKeyDer::from_pem_file(&certificates.key).expect("a key");
        let tls = ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
            .with_safe_default_protocol_versions()
            .and_then(|tls| tls.with_no_client_auth().with_single_cert(vec![certificate], key))
            .expect("TLS settings");
        Self { tls: Arc::new(tls), answered: Mutex::default() }
    }

    pub fn answered(&self, path: &str) -> Vec<Instant> {
        let answered = self.answered.lock().expect("no panic under this lock");
        answered.iter().filter(|(asked, _)| asked == path).map(|(_, time)| *time).collect()
    }

    /// Answers one request, and closes the connection.
    pub fn answer(&self, mut client: &TcpStream) -> io::Result<()> {
        client.set_read_timeout(Some(IDLE_LIMIT))?;
        client.set_write_timeout(Some(IDLE_LIMIT))?;
        let connection = ServerConnection::new(Arc::clone(&self.tls)).map_err(io::Error::other)?;
        let mut stream = StreamOwned::new(connection, client);
        let path = read_head(&mut BufReader::new(&mut stream))?;
        self.answered.lock().expect("no panic under this lock").push((path, Instant::now()));
        stream.write_all(reply().as_bytes())?;
        stream.conn.send_close_notify();
        stream.flush()?;
        client.shutdown(Shutdown::Write)?;
        // Closing with the body unread would reset the connection, and could lose the reply.
        io::copy(&mut client, &mut io::sink()).map(drop)
    }
}

/// Gives the path, without the query.
fn read_head(request: &mut BufReader<impl io::Read>) -> io::Result<String> {
    let mut first = String::new();
    request.read_line(&mut first)?;
    for line in request.lines() {
        if line?.is_empty() {
            return Ok(first.split([' ', '?']).nth(1).unwrap_or_default().to_owned());
        }
    }
    Err(io::ErrorKind::UnexpectedEof.into())
}

fn reply() -> String {
    let status = json!({
        "apiVersion": "v1",
        "kind": "Status",
        "metadata": {},
        "status": "Failure",
        "message": "Too many requests, please try again later.",
        "reason": "TooManyRequests",
        "details": {"retryAfterSeconds": RETRY_AFTER_SECONDS},
        "code": 429,
    })
    .to_string();
    format!(
        "HTTP/1.1 429 Too Many Requests\r\n\
         Retry-After: {RETRY_AFTER_SECONDS}\r\n\
         Content-Type: application/json\r\n\
         Content-Length: {}\r\n\
         Connection: close\r\n\r\n{status}",
        status.len()
    )
}
