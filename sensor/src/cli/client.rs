//! Calls the API of the sensor that runs on this node, through the socket in its state directory.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context as _, Result, bail};
use bytes::Bytes;
use clap::Args;
use http_body_util::{BodyExt as _, Full};
use hyper::{Request, body::Incoming};
use hyper_util::rt::TokioIo;
use sensor_store::StateDir;
use sensor_text::text::visible;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::{net::UnixStream, time::timeout};

use crate::reporting::incident::Incident;

pub const DEFAULT_STATE_DIR: &str = "/var/lib/fanward";
const REPLY_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Args)]
pub struct Client {
    /// The sensor's state directory, which contains its token and its socket
    #[arg(long, env = "FANWARD_STATE_DIR", value_name = "DIR", default_value = DEFAULT_STATE_DIR)]
    state_dir: PathBuf,
}

/// The sensor has answered, and said no.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(String);

/// For a path or a query.
pub fn encoded(text: &str) -> String {
    form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>().replace('+', "%20")
}

impl Client {
    pub fn get(&self, path: &str) -> Result<Value> {
        self.send("GET", path, &Value::Null)
    }

    /// Waits until the sensor has caught up, and warns if it cannot.
    pub fn flush(&self) -> Result<()> {
        match self.send("POST", "/v1/flush", &Value::Null) {
            Err(refusal) if refusal.is::<Refused>() => {
                eprintln!("warning: the latest events may be left out: {refusal}");
                Ok(())
            }
            reply => reply.map(drop),
        }
    }

    /// The list under one key of the reply.
    pub fn list<T: DeserializeOwned>(&self, path: &str, key: &str) -> Result<Vec<T>> {
        let list = self.get(path)?.get_mut(key).map(Value::take);
        Ok(serde_json::from_value(list.unwrap_or(Value::Null))?)
    }

    /// Passes the stored incidents that meet the filters of `query` to `take`, newest first, until
    /// it has had `limit`.
    pub fn incidents(
        &self,
        query: &str,
        mut limit: usize,
        mut take: impl FnMut(Incident),
    ) -> Result<()> {
        let mut below = i64::MAX as u64;
        while limit > 0 {
            let path =
                format!("/v1/log/incident?limit={}&f_seq=lt,{below}&{query}", limit.min(4096));
            let page: Vec<Incident> = self.list(&path, "incidents")?;
            let Some(last) = page.last() else { break };
            below = last.seq;
            limit = limit.saturating_sub(page.len());
            page.into_iter().for_each(&mut take);
        }
        Ok(())
    }

    pub fn send(&self, method: &str, path: &str, body: &Value) -> Result<Value> {
        self.send_within(REPLY_TIMEOUT, method, path, body)
    }

    pub fn send_within(
        &self,
        limit: Duration,
        method: &str,
        path: &str,
        body: &Value,
    ) -> Result<Value> {
        let exchange = async { json(self.open(method, path, body).await?).await };
        let reply = super::runtime::new()?.block_on(async { timeout(limit, exchange).await });
        reply.with_context(|| format!("the sensor has not answered in {limit:?}"))?
    }

    /// Passes each line of a reply to `take`, until either ends.
    pub fn lines(&self, path: &str, mut take: impl FnMut(&str) -> Result<()>) -> Result<()> {
        super::runtime::new()?.block_on(async {
            let mut body = self.open("GET", path, &Value::Null).await?;
            let mut unread = Vec::new();
            while let Ok(Some(Ok(frame))) = timeout(REPLY_TIMEOUT, body.frame()).await {
                unread.extend(frame.into_data().unwrap_or_default());
                let whole = unread.iter().rposition(|byte| *byte == b'\n').map_or(0, |at| at + 1);
                String::from_utf8(unread.drain(..whole).collect())?
                    .lines()
                    .try_for_each(&mut take)?;
            }
            Ok(())
        })
    }

    async fn open(&self, method: &str, path: &str, body: &Value) -> Result<Incoming> {
        let state = StateDir(self.state_dir.clone());
        let token = state.token().context("run this as the sensor's user, with its --state-dir")?;
        let absent =
            || format!("no sensor answers in {}; is `fanward run` running?", state.0.display());
        let stream = state.connect().and_then(UnixStream::from_std).with_context(absent)?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let body =
            Full::<Bytes>::from(if body.is_null() { String::new() } else { body.to_string() });
        let request = Request::builder().method(method).uri(path).header("host", "fanward");
        let reply = sender.send_request(request.header("x-auth-token", token).body(body)?).await;
        let (head, body) = reply.with_context(absent)?.into_parts();
        if head.status.is_success() {
            return Ok(body);
        }
        let cause = json(body).await?.get("message").and_then(Value::as_str).map(visible);
        bail!(Refused(cause.unwrap_or_else(|| format!("the sensor answered {}", head.status))))
    }
}

/// Null if it is not JSON, as the reply to a write is not.
async fn json(body: Incoming) -> Result<Value> {
    Ok(serde_json::from_slice(&body.collect().await?.to_bytes()).unwrap_or_default())
}
