//! `fanward policy check` and `fanward policy export`.

use std::{path::PathBuf, process::ExitCode};

use anyhow::Result;
use clap::{Subcommand, builder::BoolishValueParser};
use sensor_policy::{Manifest, Origin, Policy, Source};
use serde_json::json;

use super::{
    client::Client,
    kubernetes::print_resources,
    output::{print, print_json},
};
use crate::sources::control::files;

#[derive(Subcommand)]
pub enum PolicyCommand {
    /// Validate a policy. It needs no privileges and no running sensor
    Check {
        /// A policy file, or a directory of them
        #[arg(value_name = "FILE|DIR")]
        policy: PathBuf,
        /// Print the normalised policy, with its rule numbers, or its errors
        #[arg(long, env = "FANWARD_JSON", value_parser = BoolishValueParser::new())]
        json: bool,
    },
    /// Print the running sensor's policy, with API changes and all that it has learned
    Export {
        /// Print JSON rather than YAML
        #[arg(long, env = "FANWARD_JSON", value_parser = BoolishValueParser::new())]
        json: bool,
        /// Print FilePolicy and ClusterFilePolicy resources, for `kubectl apply -f -`
        #[arg(long)]
        kubernetes: bool,
        #[command(flatten)]
        sensor: Client,
    },
}

/// Parsing it proves that it loads, and puts its keys in the usual order.
pub fn of_sensor(sensor: &Client, query: &str) -> Result<Policy> {
    let bytes = sensor.get(&format!("/v1/policy/export{query}"))?.to_string().into();
    Ok(sensor_policy::parse(
        &[Source { name: "the sensor's policy".to_owned(), bytes }],
        Origin::File,
    )?
    .policy)
}

impl PolicyCommand {
    pub fn execute(self) -> Result<ExitCode> {
        match self {
            Self::Check { policy, json } => {
                let loaded = files::load(&policy);
                if let (true, Err(problems)) = (json, &loaded) {
                    print_json(&json!({"errors": problems.0}))?;
                }
                let parsed = loaded?;
                parsed.warnings.iter().for_each(|warning| {
                    eprintln!("warning: {}", sensor_text::text::visible(&warning.to_string()))
                });
                let groups = &parsed.policy.groups;
                let rules = groups.iter().map(|group| group.rules.len()).sum();
                let count = |count: usize, what: &str| {
                    format!("{count} {what}{}", if count == 1 { "" } else { "s" })
                };
                if json {
                    print_json(&parsed.policy)?;
                } else {
                    print(&format!(
                        "{} is valid: {}, {}\n",
                        policy.display(),
                        count(groups.len(), "group"),
                        count(rules, "rule")
                    ))?;
                }
            }
            Self::Export { json, kubernetes: true, sensor } => {
                sensor.flush()?;
                let policy = of_sensor(&sensor, "")?;
                for part in Manifest::left_out(&policy) {
                    eprintln!("warning: no resource can hold {part}; keep that in a policy file");
                }
                let manifests = policy.groups.iter().filter_map(|group| Manifest::of(group));
                print_resources(&manifests.collect::<Vec<_>>(), json)?;
            }
            Self::Export { json, kubernetes: false, sensor } => {
                sensor.flush()?;
                let policy = of_sensor(&sensor, "")?;
                if json { print_json(&policy)? } else { print(&serde_saphyr::to_string(&policy)?)? }
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
