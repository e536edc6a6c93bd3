//! Makes HTTP requests to other servers, over our own TLS and through the environment's proxy.

mod proxy;
mod transport;

use std::time::Duration;

use anyhow::{Context as _, Result};
use jiff::{Timestamp, fmt::rfc2822::DateTimeParser};
use ureq::{
    Agent, AsSendBody, Body,
    config::ConfigBuilder,
    http::{HeaderMap, Request, Response},
    typestate::AgentScope,
    unversioned::{
        resolver::DefaultResolver,
        transport::{ConnectProxyConnector, Connector as _, TcpConnector},
    },
};

use self::{proxy::Proxies, transport::TlsConnector};
use crate::tls;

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

/// How long a reply asks us to wait. The header has seconds or a date.
pub fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| headers.get(name)?.to_str().ok().map(str::trim);
    let date = |name| DateTimeParser::new().parse_timestamp(text(name)?).ok();
    if let Ok(seconds) = text("retry-after")?.parse() {
        return Some(Duration::from_secs(seconds));
    }
    // The server's clock may differ from ours.
    let now = date("date").unwrap_or_else(Timestamp::now);
    Some(date("retry-after")?.duration_since(now).try_into().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_has_seconds_or_a_date() {
        for (value, seconds) in [
            ("120", Some(120)),
            ("Wed, 21 Oct 2015 07:28:30 GMT", Some(30)),
            ("Wed, 21 Oct 2015 07:27:00 GMT", Some(0)),
            ("-1", None),
            ("soon", None),
        ] {
            let reply = Response::builder().header("date", "Wed, 21 Oct 2015 07:28:00 GMT");
            let reply = reply.header("retry-after", value).body(()).unwrap();
            assert_eq!(retry_after(reply.headers()), seconds.map(Duration::from_secs), "{value}");
        }
    }
}
