//! The flags that name sinks, for `run` and for `doctor`.

use clap::Parser;

use super::usage::UsageError;
use crate::reporting::sink::{Address, Kind};

#[derive(Parser)]
pub struct Sinks {
    /// Send incidents to syslog, at tcp://HOST:PORT, tls://, udp:// or unix:///dev/log. Each sink may
    /// be repeated, and takes options and filters after `#`, as in #format=ocsf&ca=FILE&f_action=deny
    #[arg(long, env = "FANWARD_SYSLOG", hide_env_values = true, value_name = "URL")]
    syslog: Vec<String>,
    /// POST each incident to this URL. format=slack and format=teams make chat messages, and
    /// headers=FILE adds the headers in a file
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
        Ok(addresses)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_comma_parts_sinks_except_within_a_filter() {
        assert_eq!(
            split("tcp://a#f_level=neq,Warning&ca=x,tcp://b#f_group=in,a|b, tcp://c,d"),
            ["tcp://a#f_level=neq,Warning&ca=x", "tcp://b#f_group=in,a|b", " tcp://c", "d"]
        );
    }
}
