//! The flags of `fanward run` that join a fleet.

use std::path::PathBuf;

use anyhow::{Context as _, Result, ensure};
use clap::{Args, builder::BoolishValueParser};
use ureq::http::Uri;

use super::usage::UsageError;
use crate::{fleet::Settings, tls};

#[derive(Args)]
#[command(next_help_heading = "Fleet")]
pub struct Fleet {
    /// Share one stored policy with other nodes, through these members of an etcd cluster
    #[arg(long, env = "FANWARD_ETCD", value_name = "URL", value_delimiter = ',')]
    etcd: Vec<String>,
    /// What the fleet's keys begin with
    #[arg(long, env = "FANWARD_ETCD_PREFIX", value_name = "PREFIX", default_value = "/fanward")]
    etcd_prefix: String,
    /// The authorities to trust for https:// members [default: the system's]
    #[arg(long, env = "FANWARD_ETCD_CA", value_name = "FILE", requires = "etcd")]
    etcd_ca: Option<PathBuf>,
    /// A PEM client certificate
    #[arg(long, env = "FANWARD_ETCD_CERT", value_name = "FILE", requires_all = ["etcd", "etcd_key"])]
    etcd_cert: Option<PathBuf>,
    /// Its PEM private key
    #[arg(long, env = "FANWARD_ETCD_KEY", value_name = "FILE", requires = "etcd_cert")]
    etcd_key: Option<PathBuf>,
    /// Add what this node has stored to the fleet's policy, once
    #[arg(long, env = "FANWARD_ETCD_IMPORT", requires = "etcd", value_parser = BoolishValueParser::new())]
    etcd_import: bool,
}

impl Fleet {
    fn check(&self, url: &str, allow_plain: bool) -> Result<()> {
        let uri = url.parse::<Uri>().ok().filter(|uri| {
            matches!(uri.scheme_str(), Some("http" | "https")) && uri.port().is_some()
        });
        let uri = uri.with_context(|| {
            format!("`{url}` is not a URL with a port, such as https://etcd.example:2379")
        })?;
        if uri.scheme_str() == Some("http") {
            ensure!(
                self.etcd_ca.is_none() && self.etcd_cert.is_none(),
                "{url} would not use the certificates; write https://"
            );
            ensure!(
                allow_plain || uri.host().is_some_and(tls::is_loopback),
                "anybody on the way to {url} could set the policy; write https://, or give --allow-plain-http"
            );
        }
        Ok(())
    }

    pub fn settings(self, allow_plain: bool) -> Result<Option<Settings>, UsageError> {
        let urls: Vec<_> = self.etcd.iter().map(|url| url.trim().to_lowercase()).collect();
        let check = || {
            urls.iter().try_for_each(|url| self.check(url, allow_plain))?;
            self.etcd_ca
                .iter()
                .chain(&self.etcd_cert)
                .try_for_each(|file| tls::certificates(file).map(drop))?;
            self.etcd_key.iter().try_for_each(|file| tls::key(file).map(drop))
        };
        check().map_err(|error| UsageError::new("--etcd", format!("{error:#}")))?;
        let etcd = sensor_etcd::Options {
            urls,
            authorities: self.etcd_ca.or_else(tls::system_bundle),
            certificate_and_key: self.etcd_cert.zip(self.etcd_key),
        };
        let prefix = self.etcd_prefix.trim_end_matches('/').to_owned();
        Ok((!etcd.urls.is_empty()).then_some(Settings { etcd, prefix, import: self.etcd_import }))
    }
}
