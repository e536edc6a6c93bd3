//! `fanward mode`.

use std::process::ExitCode;

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::client::Client;
use crate::policy::{Keyword as _, Mode, SERVICE_PREFIX};

#[derive(Args)]
pub struct SetMode {
    /// A service group, such as nv.web.shop; `nv.` may be left out
    group: String,
    /// discover, monitor or protect
    #[arg(value_parser = Mode::from_word)]
    mode: Mode,
    #[command(flatten)]
    sensor: Client,
}

impl SetMode {
    pub fn execute(self) -> Result<ExitCode> {
        let service = self.group.strip_prefix(SERVICE_PREFIX).unwrap_or(&self.group);
        let (group, mode) = (format!("{SERVICE_PREFIX}{service}"), self.mode.title());
        let policy = self.sensor.get("/v1/policy/export")?;
        if service == self.group
            && policy["groups"]
                .as_array()
                .into_iter()
                .flatten()
                .any(|defined| defined["name"] == service)
        {
            anyhow::bail!(
                "{service} is not a service group; set its `mode` in its policy file, or name the service group of its members"
            );
        }
        self.sensor.patch(
            "/v1/service/config",
            &json!({"config": {"services": [service], "profile_mode": mode}}),
        )?;
        super::print(&format!("{group} is set to {mode}\n"))?;
        for member in self.sensor.get("/v1/workload")?["workloads"].as_array().into_iter().flatten()
        {
            if member["service_group"] == group && member["profile_mode"] != mode {
                let (name, mode) = (&member["name"], &member["profile_mode"]);
                eprintln!(
                    "warning: {name} is in {mode}, by another of its groups or by its namespace"
                );
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
