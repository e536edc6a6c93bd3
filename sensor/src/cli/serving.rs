//! The flags of `fanward run` that say who can reach the API, and where incidents go.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{Result, anyhow, ensure};
use clap::{Args, builder::BoolishValueParser};
use sensor_store::Retention;

use super::{sinks::Sinks, usage::UsageError};
use crate::{
    daemon::Access,
    reporting::incident::CommandLines,
    serving::api::{Certificate, Role},
};

const DEFAULT_LISTEN: &str = "127.0.0.1:9465";
const SHORTEST_TOKEN: usize = 16;

#[derive(Args)]
#[command(next_help_heading = "API")]
pub struct Api {
    /// The address of the API, metrics and health checks
    #[arg(long, env = "FANWARD_LISTEN", value_name = "ADDR", default_value = DEFAULT_LISTEN, value_parser = address)]
    listen: SocketAddr,
    /// A second address, for metrics and health checks alone, without TLS
    #[arg(long, env = "FANWARD_METRICS_LISTEN", value_name = "ADDR", value_parser = address)]
    metrics_listen: Option<SocketAddr>,
    /// Serve --listen over TLS, with this PEM certificate chain. It is read again when it changes
    #[arg(long, env = "FANWARD_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, env = "FANWARD_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Listen, or reach etcd, beyond loopback without TLS
    #[arg(long, env = "FANWARD_ALLOW_PLAIN_HTTP", value_parser = BoolishValueParser::new())]
    pub allow_plain_http: bool,
    /// A file with an additional token of 16 characters or more, such as one that all nodes share
    #[arg(long, env = "FANWARD_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// A file with an additional read-only token
    #[arg(long, env = "FANWARD_READ_TOKEN_FILE", value_name = "FILE")]
    read_token_file: Option<PathBuf>,
}

fn address(text: &str) -> Result<SocketAddr> {
    text.parse().map_err(|_| anyhow!("write an IP address and a port, as in {DEFAULT_LISTEN}"))
}

impl Api {
    pub fn access(self) -> Result<Access> {
        let Self { listen, metrics_listen, .. } = self;
        let usage = |flag, error: anyhow::Error| UsageError::new(flag, format!("{error:#}"));
        let certificate =
            self.tls_cert.zip(self.tls_key).map(|files| Certificate::load(files.into()));
        let certificate = certificate.transpose().map_err(|error| usage("--tls-cert", error))?;
        ensure!(
            listen.ip().is_loopback() || certificate.is_some() || self.allow_plain_http,
            UsageError::new(
                format!("--listen {listen}"),
                "the token would cross the network in the clear; give --tls-cert and --tls-key, or --allow-plain-http. \
                 Prometheus needs only --metrics-listen",
            )
        );
        let mut tokens = Vec::new();
        for (flag, file, role) in [
            ("--token-file", self.token_file, Role::Admin),
            ("--read-token-file", self.read_token_file, Role::Reader),
        ] {
            let Some(file) = file else { continue };
            let token = sensor_store::read_token(&file).map_err(|error| usage(flag, error))?;
            ensure!(
                token.len() >= SHORTEST_TOKEN,
                UsageError::new(
                    flag,
                    format!("a token needs at least {SHORTEST_TOKEN} characters")
                )
            );
            tokens.push((token, role));
        }
        Ok(Access { listen, metrics_listen, certificate, tokens })
    }
}

#[derive(Args)]
#[command(next_help_heading = "Incidents")]
pub struct IncidentOutput {
    /// The most that the stored incidents may take
    #[arg(long, env = "FANWARD_KEEP_MEGABYTES", value_name = "MIB", default_value = "64", value_parser = clap::value_parser!(u32).range(1..))]
    keep_megabytes: u32,
    /// How long incidents are stored
    #[arg(long, env = "FANWARD_KEEP_DAYS", value_name = "DAYS", default_value = "30", value_parser = days)]
    keep_days: Duration,
    /// Show all arguments in incidents, except the secrets that fanward recognises. Other passwords
    /// are then shown
    #[arg(long, env = "FANWARD_WHOLE_COMMAND_LINES", value_parser = BoolishValueParser::new())]
    whole_command_lines: bool,
    #[command(flatten)]
    pub sinks: Sinks,
}

fn days(text: &str) -> Result<Duration> {
    let days: f64 = text.parse()?;
    ensure!(days > 0.0 && days <= 36_500.0, "give more than 0 days, and at most 36500");
    Ok(Duration::from_secs_f64(86_400.0 * days))
}

impl IncidentOutput {
    pub fn command_lines(&self) -> CommandLines {
        if self.whole_command_lines { CommandLines::Whole } else { CommandLines::Outline }
    }

    pub fn retention(&self) -> Retention {
        Retention { bytes: u64::from(self.keep_megabytes) << 20, age: self.keep_days }
    }
}
