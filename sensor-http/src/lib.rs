//! Makes HTTP requests to other servers, over our own TLS and through the environment's proxy.

mod proxy;
mod retry_after;
pub mod tls;
mod transport;

use anyhow::{Context as _, Result};
use ureq::{
    Agent, AsSendBody, Body,
    config::ConfigBuilder,
    http::{Request, Response},
    typestate::AgentScope,
    unversioned::{
        resolver::DefaultResolver,
        transport::{ConnectProxyConnector, Connector as _, TcpConnector},
    },
};

pub use self::retry_after::retry_after;
use self::{proxy::Proxies, transport::TlsConnector};

/// It follows no redirect, and takes no status for an error.
pub struct Client {
    agent: Agent,
    proxies: Proxies,
}

impl Client {
    /// `limits` sets the time limits.
    pub fn new(
        tls: tls::Client,
        limits: impl FnOnce(ConfigBuilder<AgentScope>) -> ConfigBuilder<AgentScope>,
    ) -> Self {
        let config = Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .user_agent(concat!("fanward/", env!("CARGO_PKG_VERSION")));
        let connector =
            ().chain(ConnectProxyConnector::default())
                .chain(TcpConnector::default())
                .chain(TlsConnector(tls));
        let agent =
            Agent::with_parts(limits(config).build(), connector, DefaultResolver::default());
        Self { agent, proxies: Proxies::of_environment() }
    }

    /// Has it use `HTTP_PROXY` for HTTPS too, if no other variable names a proxy.
    pub fn or_http_proxy(self) -> Self {
        Self { proxies: self.proxies.or_http_proxy(), ..self }
    }

    pub fn send(&self, request: Request<impl AsSendBody>) -> Result<Response<Body>> {
        let Some(proxy) = self.proxies.for_url(request.uri())? else {
            return Ok(self.agent.run(request)?);
        };
        let way = format!("through the proxy {}:{}", proxy.host(), proxy.port());
        let request = self.agent.configure_request(request).proxy(Some(proxy)).build();
        self.agent.run(request).context(way)
    }
}
