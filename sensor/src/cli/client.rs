//! Calls the API of the sensor that runs on this node.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{Context as _, Result, bail};
use clap::Args;
use serde_json::Value;
use ureq::{Agent, http::Request};

use crate::store::StateDir;

pub const DEFAULT_STATE_DIR: &str = "/var/lib/fanward";
pub const DEFAULT_LISTEN: &str = "127.0.0.1:9465";
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Args)]
pub struct Client {
    /// The sensor's state directory, which holds its token and its address
    #[arg(long, env = "FANWARD_STATE_DIR", value_name = "DIR", default_value = DEFAULT_STATE_DIR)]
    state_dir: PathBuf,
    /// The sensor's address [default: the one in the state directory]
    #[arg(long, env = "FANWARD_LISTEN", value_name = "ADDR")]
    listen: Option<SocketAddr>,
}

impl Client {
    pub fn get(&self, path: &str) -> Result<Value> {
        self.call("GET", path, &Value::Null, PATIENCE)
    }

    pub fn patch(&self, path: &str, body: &Value) -> Result<Value> {
        self.call("PATCH", path, body, PATIENCE)
    }

    pub fn call(
        &self,
        method: &str,
        path: &str,
        body: &Value,
        patience: Duration,
    ) -> Result<Value> {
        let state = StateDir(self.state_dir.clone());
        let token = state.token().context("run this as the sensor's user, with its --state-dir")?;
        let address = self.listen.filter(|address| address.port() != 0).or_else(|| state.address());
        let address =
            address.map_or_else(|| DEFAULT_LISTEN.to_owned(), |address| address.to_string());
        let config = Agent::config_builder()
            .proxy(None)
            .http_status_as_error(false)
            .timeout_global(Some(patience));
        let request = Request::builder()
            .method(method)
            .uri(format!("http://{address}{path}"))
            .header("x-auth-token", token);
        let agent = config.build().new_agent();
        let sent = if body.is_null() {
            agent.run(request.body(())?)
        } else {
            agent.run(request.body(body.to_string())?)
        };
        let mut reply = sent.with_context(|| {
            format!("no answer from a sensor at {address}; is `fanward run` running?")
        })?;
        let bytes = reply.body_mut().with_config().limit(1 << 28).read_to_vec()?;
        let json: Value = serde_json::from_slice(&bytes).unwrap_or_default();
        match json["message"].as_str() {
            _ if reply.status().is_success() => Ok(json),
            Some(message) => bail!("{message}"),
            None => bail!("{address} answered {}", reply.status()),
        }
    }
}
