//! HTTPS requests to the API server, over connections that stay open.

use std::{fs, io::Read, net::SocketAddr, time::Duration};

use serde_json::Value;
use ureq::{
    Agent,
    http::Request,
    tls::{Certificate, RootCerts, TlsConfig},
};

const REQUEST_LIMIT: Duration = Duration::from_secs(90);
const IDLE_LIMIT: Duration = Duration::from_secs(3600);
const IDLE_CONNECTIONS: usize = 32;

pub(super) struct Client {
    agent: Agent,
    address: SocketAddr,
}

impl Client {
    pub fn new(address: SocketAddr, ca_file: &str) -> Self {
        let authority = fs::read(ca_file).expect("the authority's file");
        let authority = Certificate::from_pem(&authority).expect("a certificate");
        let config = Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .user_agent("testbed")
            .timeout_global(Some(REQUEST_LIMIT))
            .max_idle_age(IDLE_LIMIT)
            .max_idle_connections(IDLE_CONNECTIONS)
            .max_idle_connections_per_host(IDLE_CONNECTIONS)
            .tls_config(TlsConfig::builder().root_certs(RootCerts::from([authority])).build());
        Self { agent: config.build().new_agent(), address }
    }

    /// Gives the reply as it comes, for as long as the server sends it.
    pub fn stream(&self, token: &str, path: &str) -> Result<impl Read + Send + use<>, ureq::Error> {
        let request = self.agent.get(format!("https://{}{path}", self.address));
        let request = request.header("authorization", format!("Bearer {token}")).config();
        let request = request.http_status_as_error(true).timeout_global(Some(IDLE_LIMIT)).build();
        Ok(request.call()?.into_body().into_reader())
    }

    /// Gives the status and the reply. A reply that is not one JSON value comes as a string.
    pub fn send(
        &self,
        token: &str,
        method: &str,
        path: &str,
        content_type: &str,
        body: &str,
    ) -> Result<(u16, Value), ureq::Error> {
        let request = Request::builder()
            .method(method)
            .uri(format!("https://{}{path}", self.address))
            .header("authorization", format!("Bearer {token}"));
        let mut reply = match body {
            "" => self.agent.run(request.body(())?),
            _ => self.agent.run(request.header("content-type", content_type).body(body)?),
        }?;
        let text = reply.body_mut().with_config().limit(1 << 28).read_to_string()?;
        Ok((reply.status().as_u16(), text.parse().unwrap_or(Value::String(text))))
    }
}
