//! The flags of `fanward run` that join a fleet.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context as _, Result, ensure};
use clap::{Args, builder::BoolishValueParser};
use sensor_http::tls;
use sensor_text::text;
use ureq::http::Uri;

use super::usage::UsageError;
use crate::serving::fleet::Settings;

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
    /// Log in to etcd as this user
    #[arg(long, env = "FANWARD_ETCD_USER", value_name = "NAME", requires_all = ["etcd", "etcd_password_file"])]
    etcd_user: Option<String>,
    /// A file with the user's password. It is read again for each login
    #[arg(long, env = "FANWARD_ETCD_PASSWORD_FILE", value_name = "FILE", requires = "etcd_user")]
    etcd_password_file: Option<PathBuf>,
    /// Add what this node has stored to the fleet's policy, once
    #[arg(long, env = "FANWARD_ETCD_IMPORT", requires = "etcd", value_parser = BoolishValueParser::new())]
    etcd_import: bool,
}

fn read_password(file: &Path) -> Result<String> {
    let read = || {
        let bytes = fs::read(file)?;
        let password = text::decode(&bytes)?.trim_end_matches(['\r', '\n']).to_owned();
        ensure!(!password.is_empty(), "it is empty");
        Ok(password)
    };
    read().with_context(|| format!("cannot read the password in {}", file.display()))
}

impl Fleet {
    fn check(&self, url: &str, allow_plain: bool) -> Result<()> {
        ensure!(
            !url.contains('@'),
            "a URL must not hold a login; give --etcd-user and --etcd-password-file"
        );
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
            if let Some(file) = &self.etcd_ca {
                tls::certificates(file)?;
            }
            if let Some(file) = &self.etcd_cert {
                tls::certificates(file)?;
            }
            if let Some(file) = &self.etcd_password_file {
                read_password(file)?;
            }
            if let Some(file) = &self.etcd_key {
                tls::key(file)?;
            }
            anyhow::Ok(())
        };
        check().map_err(|error| UsageError::new("--etcd", format!("{error:#}")))?;
        let trust = tls::Trust::in_file(self.etcd_ca);
        let password = |file: PathBuf| Arc::new(move || read_password(&file)) as _;
        let etcd = sensor_etcd::Options {
            urls,
            verifier: Some(Arc::new(move || trust.verifier())),
            user_and_password: self.etcd_user.zip(self.etcd_password_file.map(password)),
            certificate_and_key: self.etcd_cert.zip(self.etcd_key),
        };
        let prefix = self.etcd_prefix.trim_end_matches('/').to_owned();
        Ok((!etcd.urls.is_empty()).then_some(Settings { etcd, prefix, import: self.etcd_import }))
    }
}
