//! A sink as the command line names it: a URL, with its options after `#`.

use std::path::PathBuf;

use anyhow::{Context as _, Result, bail, ensure};
use sha2::{Digest as _, Sha256};
use ureq::http::Uri;

use crate::policy::unknown;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Syslog,
    Webhook,
    Alertmanager,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Format {
    Native,
    Ocsf,
}

#[derive(Clone, Debug)]
pub struct Address {
    pub(super) kind: Kind,
    pub(super) scheme: String,
    /// The host and port without any password, or the path of a socket.
    pub(super) place: String,
    pub(super) url: String,
    pub(super) format: Format,
    /// The authorities to trust, in place of the system's.
    pub(super) ca: Option<PathBuf>,
    /// A file of HTTP headers, which keeps secrets off the command line.
    pub(super) headers: Option<PathBuf>,
}

impl Address {
    pub fn parse(kind: Kind, text: &str) -> Result<Self> {
        let (url, options) = text.trim().split_once('#').unwrap_or((text.trim(), ""));
        let (schemes, keys): (&[_], &[_]) = match kind {
            Kind::Syslog => (&["tcp", "tls", "udp", "unix"], &["format", "ca"]),
            _ => (&["http", "https"], &["format", "ca", "headers"]),
        };
        let scheme =
            url.split_once("://").map(|(scheme, rest)| (scheme.to_ascii_lowercase(), rest));
        let Some((scheme, rest)) = scheme.filter(|(scheme, _)| schemes.contains(&scheme.as_str()))
        else {
            bail!("begin it with one of: {}://", schemes.join("://, "));
        };
        let place = if scheme == "unix" {
            ensure!(rest.starts_with('/'), "give the socket's whole path, as in unix:///dev/log");
            rest.to_owned()
        } else {
            let uri: Uri = url.parse().context("it is not a URL")?;
            let host = uri.host().filter(|host| !host.is_empty()).context("it names no host")?;
            let usual = [("http", 80), ("https", 443), ("tls", 6514)]
                .into_iter()
                .find(|(known, _)| *known == scheme);
            let port =
                uri.authority().and_then(|it| it.as_str().rsplit_once(host)?.1.strip_prefix(':'));
            let port: Option<u16> =
                port.map(str::parse).transpose().context("its port is not a number up to 65535")?;
            format!("{host}:{}", port.unwrap_or(usual.map_or(514, |(_, port)| port)))
        };
        let url = url.to_owned();
        let mut address =
            Self { kind, scheme, place, url, format: Format::Native, ca: None, headers: None };
        for option in options.split('&').filter(|option| !option.is_empty()) {
            match option.split_once('=').filter(|(key, _)| keys.contains(key)) {
                Some(("format", "native")) => address.format = Format::Native,
                Some(("format", "ocsf")) => address.format = Format::Ocsf,
                Some(("format", other)) => bail!(unknown("format", other, &["native", "ocsf"])),
                Some(("ca", file)) => address.ca = Some(file.into()),
                Some((_, file)) => address.headers = Some(file.into()),
                None => bail!("`{option}` is not an option; there are: {}=", keys.join("=, ")),
            }
        }
        let encrypted = ["https", "tls"].contains(&address.scheme.as_str());
        ensure!(encrypted || address.ca.is_none(), "`ca` does nothing without https:// or tls://");
        Ok(address)
    }

    /// For logs and metrics. The rest of a URL may be a secret.
    pub(super) fn name(&self) -> String {
        format!("{:?} {}", self.kind, self.place).to_lowercase()
    }

    /// What its place in the store is filed under. This must never change.
    pub(super) fn id(&self) -> String {
        let format = if self.format == Format::Ocsf { "ocsf" } else { "native" };
        hex::encode(Sha256::digest(format!("{format} {}", self.url)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_has_the_port_and_no_secret() {
        let name = |kind, text| Address::parse(kind, text).unwrap().name();
        assert_eq!(
            name(Kind::Webhook, "https://me:pw@hooks.test/T0/s3cr3t#format=ocsf"),
            "webhook hooks.test:443"
        );
        assert_eq!(name(Kind::Syslog, "tls://[::1]"), "syslog [::1]:6514");
        assert_eq!(name(Kind::Syslog, "udp://logs.test:5514"), "syslog logs.test:5514");
    }

    #[test]
    fn a_wrong_address_names_its_fault() {
        for (text, cause) in [
            ("logs.test:514", "begin it with one of: tcp://"),
            ("tcp://logs.test:99999", "its port"),
            ("unix://dev/log", "whole path"),
            ("tcp://logs.test#format=oscf", "did you mean `ocsf`?"),
            ("tcp://logs.test#headers=/h", "not an option"),
            ("tcp://logs.test#ca=/ca.pem", "does nothing"),
        ] {
            let error = Address::parse(Kind::Syslog, text).unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
