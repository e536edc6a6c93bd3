//! The flags that name sinks, for `run` and for `doctor`.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, ensure};
use clap::Parser;
use sensor_text::text;

use super::usage::UsageError;
use crate::reporting::sink::{Address, Kind};

#[derive(Parser)]
pub struct Sinks {
    /// Send incidents to syslog, at tcp://HOST:PORT, tls://, udp:// or unix:///dev/log. Each sink may
    /// be repeated, and takes options and filters after `#`, as in #format=ocsf&ca=FILE&f_action=deny
    #[arg(long, env = "FANWARD_SYSLOG", hide_env_values = true, value_name = "URL")]
    syslog: Vec<String>,
    /// POST each incident to the URLs in this file, one on each line. format=slack and format=teams
    /// make chat messages, and headers=FILE adds the headers in a file
    #[arg(long, env = "FANWARD_WEBHOOK_FILE", value_name = "FILE")]
    webhook_file: Option<PathBuf>,
    /// The same for a URL that is no secret: every user of the node can read a command line
    #[arg(long, env = "FANWARD_WEBHOOK", hide_env_values = true, value_name = "URL")]
    webhook: Vec<String>,
    /// Send incidents as alerts to the Alertmanager at this URL
    #[arg(long, env = "FANWARD_ALERTMANAGER", hide_env_values = true, value_name = "URL")]
    alertmanager: Vec<String>,
}

/// Splits a list at its commas, except at those within a filter, as in `f_level=neq,Warning`.
fn split(list: &str) -> Vec<String> {
    let mut urls: Vec<String> = Vec::new();
    for part in list.split(',') {
        let ends_in_filter = |url: &&mut String| {
            let options = url.split_once('#').map(|(_, options)| options);
            options.and_then(|it| it.rsplit('&').next()).is_some_and(|last| last.starts_with("f_"))
        };
        let scheme = part.split_once("://").map(|(scheme, _)| scheme.trim_start());
        let is_url = scheme.is_some_and(|it| it.chars().all(|c| c.is_ascii_alphabetic()));
        match urls.last_mut().filter(ends_in_filter) {
            Some(url) if !is_url => url.extend([",", part]),
            _ => urls.push(part.to_owned()),
        }
    }
    urls
}

/// Empty lines and comments are left out. An error names the line, and not its URL.
fn webhooks_in(path: &Path) -> Result<Vec<Address>> {
    let bytes = fs::read(path)?;
    let text = text::decode(&bytes)?;
    let mut addresses = Vec::new();
    for (line, number) in text.lines().map(str::trim).zip(1..) {
        if !line.is_empty() && !line.starts_with('#') {
            addresses.push(Address::parse(Kind::Webhook, line).context(format!("line {number}"))?);
        }
    }
    ensure!(!addresses.is_empty(), "it has no URL");
    Ok(addresses)
}

impl Sinks {
    /// Those that the `FANWARD_` variables name.
    pub fn of_environment() -> Self {
        Self::parse_from(["fanward"])
    }

    /// Not by clap, which would repeat a URL and its secret in an error.
    pub fn addresses(&self) -> Result<Vec<Address>, UsageError> {
        let flags = [
            (Kind::Syslog, &self.syslog),
            (Kind::Webhook, &self.webhook),
            (Kind::Alertmanager, &self.alertmanager),
        ];
        let mut addresses = Vec::new();
        for (kind, lists) in flags {
            for url in lists.iter().flat_map(|list| split(list)) {
                let refuse = |error| UsageError::new(format!("--{kind:?}").to_lowercase(), error);
                addresses.push(Address::parse(kind, &url).map_err(refuse)?);
            }
        }
        if let Some(path) = &self.webhook_file {
            let refuse =
                |error| UsageError::new("--webhook-file", format!("{}: {error:#}", path.display()));
            addresses.extend(webhooks_in(path).map_err(refuse)?);
        }
        Ok(addresses)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn webhooks_come_from_a_file_whose_errors_show_no_url() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let read = |text: &str| {
            fs::write(&file, text).unwrap();
            let flag = format!("--webhook-file={}", file.path().display());
            let addresses = Sinks::parse_from(["fanward", &flag]).addresses();
            addresses.map(|all| Vec::from_iter(all.iter().map(Address::name)))
        };
        let names = read("# Chat\r\nhttps://a.test/hunter#format=slack\r\n\nhttp://b.test/a,b\n");
        assert_eq!(names.unwrap(), ["webhook a.test:443", "webhook b.test:80"]);
        for (text, cause) in [("\na.test/hunter", "line 2: begin it with"), ("", "it has no URL")] {
            let error = read(text).unwrap_err().to_string();
            assert!(error.contains(cause) && !error.contains("hunter"), "{error}");
        }
    }

    #[test]
    fn a_comma_parts_sinks_except_within_a_filter() {
        assert_eq!(
            split("tcp://a#f_level=neq,Warning&ca=x,tcp://b#f_group=in,a|b, tcp://c,d"),
            ["tcp://a#f_level=neq,Warning&ca=x", "tcp://b#f_group=in,a|b", " tcp://c", "d"]
        );
    }
}
