//! `fanward recommend`. It prints a policy and applies nothing.

use std::process::ExitCode;

use anyhow::Result;
use clap::Args;

use super::{
    client::{Client, encoded},
    output::print,
};

#[derive(Args)]
pub struct Recommend {
    /// A running container's name, id, or the start of its id
    workload: String,
    /// Print a Kubernetes resource, for `kubectl apply -f -`
    #[arg(long)]
    kubernetes: bool,
    #[command(flatten)]
    sensor: Client,
}

impl Recommend {
    pub fn execute(self) -> Result<ExitCode> {
        let query = if self.kubernetes { "?kubernetes" } else { "" };
        self.sensor.flush()?;
        let reply = self
            .sensor
            .get(&format!("/v1/workload/{}/recommendation{query}", encoded(&self.workload)))?;
        print(reply.get("policy").and_then(|it| it.as_str()).unwrap_or_default())?;
        Ok(ExitCode::SUCCESS)
    }
}
