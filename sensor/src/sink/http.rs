//! A URL that takes JSON by POST. As a sink it is a webhook, which gets one incident a request.

use std::{fs, path::PathBuf};

use anyhow::{Context as _, Result, bail};
use ureq::{
    Agent,
    http::{HeaderName, HeaderValue},
};

use super::{
    Address,
    delivery::{DELIVERY_TIMEOUT, Record, Refused, Sink},
};
use crate::{text, tls};

pub struct Endpoint {
    agent: Agent,
    url: String,
    headers: Option<PathBuf>,
}

impl Endpoint {
    /// `path` is added to the address, unless that ends with it.
    pub fn new(address: &Address, path: &str) -> Result<Self> {
        let mut config = Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .user_agent(concat!("fanward/", env!("CARGO_PKG_VERSION")))
            .timeout_global(Some(DELIVERY_TIMEOUT));
        if address.scheme == "https" {
            config = config.tls_config(tls::for_http(&tls::authorities(address.ca.as_deref())?));
        }
        let url = match &address.url {
            url if url.ends_with(path) => url.clone(),
            url => format!("{}{path}", url.trim_end_matches('/')),
        };
        let endpoint =
            Self { agent: config.build().new_agent(), url, headers: address.headers.clone() };
        endpoint.headers().map(|_| endpoint)
    }

    /// They are read for each request, so a token in them can be rotated.
    fn headers(&self) -> Result<Vec<(HeaderName, HeaderValue)>> {
        let Some(path) = &self.headers else { return Ok(Vec::new()) };
        let header = |(line, number): (&str, u32)| {
            let parts = line
                .split_once(':')
                .map(|(name, value)| (name.trim().parse(), value.trim().parse()));
            let header = parts.and_then(|(name, value)| Some((name.ok()?, value.ok()?)));
            header.with_context(|| format!("line {number} is not `Name: value`"))
        };
        let read = || -> Result<_> {
            let bytes = fs::read(path)?;
            text::decode(&bytes)?
                .lines()
                .zip(1..)
                .filter(|(line, _)| !line.trim().is_empty())
                .map(header)
                .collect()
        };
        read().with_context(|| format!("cannot read the headers in {}", path.display()))
    }

    pub fn post(&self, json: &str) -> Result<()> {
        let request = self.agent.post(&self.url).content_type("application/json");
        let request = self
            .headers()?
            .into_iter()
            .fold(request, |request, (name, value)| request.header(name, value));
        let mut reply = request.send(json)?;
        // Reading it to its end lets the connection be used again.
        let _ = reply.body_mut().with_config().limit(64 << 10).read_to_vec();
        let answer = format!("it answered {}", reply.status());
        match reply.status().as_u16() {
            200..300 => Ok(()),
            400 | 403 | 406 | 413 | 422 => bail!(Refused(answer)),
            _ => bail!(answer),
        }
    }
}

impl Sink for Endpoint {
    fn batch(&self) -> usize {
        1
    }

    fn deliver(&mut self, records: &[Record]) -> Result<()> {
        records.iter().try_for_each(|record| self.post(&record.json))
    }
}
