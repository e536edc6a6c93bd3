//! `fanward hook`: for runtimes that create and start a container in one run, which the start
//! barrier cannot stop.

use std::{collections::BTreeMap, fs, path::PathBuf, process::ExitCode, time::Duration};

use anyhow::{Context as _, Result, ensure};
use clap::Args;
use serde::Deserialize;
use serde_json::Value;

use super::client::Client;
use crate::serving::api::HookRequest;

/// The sensor bounds the wait itself. This is for a sensor that has stopped answering.
const REPLY_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Args)]
pub struct Hook {
    #[command(flatten)]
    sensor: Client,
}

/// The container's state, as an OCI runtime gives it to a hook.
#[derive(Deserialize)]
struct OciState {
    id: String,
    pid: u32,
    bundle: PathBuf,
    annotations: Option<BTreeMap<String, String>>,
}

impl Hook {
    /// A hook that fails stops its container, and a sensor's trouble must not.
    pub fn execute(self) -> Result<ExitCode> {
        if let Err(error) = self.announce() {
            eprintln!("warning: the container starts unguarded: {error:#}");
        }
        Ok(ExitCode::SUCCESS)
    }

    fn announce(&self) -> Result<()> {
        let OciState { id, pid, bundle, annotations } =
            serde_json::from_reader(std::io::stdin())
                .context("standard input is not an OCI container state")?;
        let config = bundle.join("config.json");
        let read = || anyhow::Ok(serde_json::from_slice::<Value>(&fs::read(&config)?)?);
        let spec = read().with_context(|| format!("cannot read {}", config.display()))?;
        let text_at = |pointer| spec.pointer(pointer).and_then(Value::as_str);
        let rootfs = bundle.join(text_at("/root/path").context("the bundle names no root")?);
        let cwd = text_at("/process/cwd").map(PathBuf::from);
        let request =
            HookRequest { id, pid, rootfs, annotations: annotations.unwrap_or_default(), cwd };
        let reply = self.sensor.send_within(
            REPLY_TIMEOUT,
            "POST",
            "/v1/hook",
            &serde_json::to_value(request)?,
        )?;
        ensure!(
            reply.get("armed") == Some(&Value::Bool(true)),
            "the sensor could not arm it in time"
        );
        Ok(())
    }
}
