//! A URL that takes JSON by POST. As a sink it is a webhook, which gets one incident a request.

use std::{fs, path::PathBuf};

use anyhow::{Context as _, Result, bail};
use sensor_http::Client;
use sensor_text::text;
use ureq::http::{HeaderName, HeaderValue, Request, Uri};

use super::{
    Address,
    delivery::{DELIVERY_TIMEOUT, Postponed, Record, Refused, Sink},
};

pub struct Endpoint {
    client: Client,
    url: Uri,
    headers: Option<PathBuf>,
}

impl Endpoint {
    /// `path` is added to the address, unless that ends with it.
    pub fn new(address: &Address, path: &str) -> Result<Self> {
        let client =
            Client::new(address.tls()?, |limits| limits.timeout_global(Some(DELIVERY_TIMEOUT)));
        let url = match &address.url {
            url if url.ends_with(path) => url.parse()?,
            url => format!("{}{path}", url.trim_end_matches('/')).parse()?,
        };
        let endpoint = Self { client, url, headers: address.headers.clone() };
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
        let mut request = Request::post(&self.url).body(json)?;
        let headers = request.headers_mut();
        headers.extend(self.headers()?);
        headers.entry("content-type").or_insert(HeaderValue::from_static("application/json"));
        let mut reply = self.client.send(request)?;
        // Reading it to its end lets the connection be used again.
        let _ = reply.body_mut().with_config().limit(64 << 10).read_to_vec();
        let answer = format!("it answered {}", reply.status());
        match (
            reply.status().as_u16(),
            sensor_http::retry_after(reply.headers(), jiff::Timestamp::now()),
        ) {
            (200..300, _) => Ok(()),
            (_, Some(pause)) => bail!(Postponed { answer, pause }),
            (400 | 403 | 406 | 413 | 422, _) => bail!(Refused(answer)),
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
