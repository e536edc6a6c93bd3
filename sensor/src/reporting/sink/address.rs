//! A sink as the command line names it: a URL, with its options after `#`.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use sensor_http::tls;
use sensor_text::keyword::{Keyword, unknown};
use sha2::{Digest as _, Sha256};
use ureq::http::Uri;

use crate::reporting::{
    field_filter::{self, Filter},
    incident::Incident,
    schema::Field,
};

const GIVE_UP_AFTER: Duration = Duration::from_secs(3600);
/// Three times Alertmanager's usual `group_interval`, for which a notification may have to wait.
const FIRE_FOR: Duration = Duration::from_secs(900);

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
    Slack,
    Teams,
}

impl Keyword for Format {
    const KIND: &'static str = "format";
    const WORDS: &'static [(&'static str, Self)] = &[
        ("native", Self::Native),
        ("ocsf", Self::Ocsf),
        ("slack", Self::Slack),
        ("teams", Self::Teams),
    ];
}

/// How syslog messages are told apart in a stream.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Framing {
    OctetCounting,
    Newline,
}

impl Keyword for Framing {
    const KIND: &'static str = "framing";
    const WORDS: &'static [(&'static str, Self)] =
        &[("octet-counting", Self::OctetCounting), ("newline", Self::Newline)];
}

/// The form of a syslog message's header.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Header {
    Rfc5424,
    Rfc3164,
}

impl Keyword for Header {
    const KIND: &'static str = "RFC";
    const WORDS: &'static [(&'static str, Self)] =
        &[("5424", Self::Rfc5424), ("3164", Self::Rfc3164)];
}

#[derive(Clone, Debug)]
pub struct Address {
    pub(super) kind: Kind,
    pub(super) scheme: String,
    /// The host and port without any password, or the path of a socket.
    pub(super) place: String,
    pub(super) url: String,
    pub(super) format: Format,
    pub(super) framing: Framing,
    pub(super) header: Header,
    /// An incident is sent only if it passes all of them.
    pub(super) filters: Vec<Filter>,
    pub(super) give_up_after: Duration,
    /// It is zero unless the sink takes alerts.
    pub(super) fire_for: Duration,
    /// The authorities to trust, in place of the system's.
    ca: Option<PathBuf>,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
    /// A file of HTTP headers, which keeps secrets off the command line.
    pub(super) headers: Option<PathBuf>,
}

/// Whether the system's own log reads this socket. journald does not parse RFC 5424, and rsyslog does
/// not there unless it is told to.
fn is_system_log(socket: &Path) -> bool {
    socket.ends_with("dev/log") || socket.ends_with("journal/dev-log")
}

/// A number of seconds, or one with `s`, `m` or `h` after it.
fn duration(key: &str, text: &str) -> Result<Duration> {
    let units = [("h", 3600), ("m", 60), ("s", 1), ("", 1)];
    let seconds = units.into_iter().find_map(|(unit, seconds)| {
        Some(u64::from(text.strip_suffix(unit)?.parse::<u32>().ok()?) * seconds)
    });
    let seconds = seconds.filter(|it| (1..=30 * 86_400).contains(it));
    seconds.map(Duration::from_secs).with_context(|| {
        format!("`{key}` must be like 90s, 15m or 2h, from a second to 30 days, and is `{text}`")
    })
}

impl Address {
    pub fn parse(kind: Kind, text: &str) -> Result<Self> {
        let (url, options) = text.trim().split_once('#').unwrap_or((text.trim(), ""));
        let schemes: &[_] = match kind {
            Kind::Syslog => &["tcp", "tls", "udp", "unix"],
            _ => &["http", "https"],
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
        let mut address = Self {
            kind,
            scheme,
            url: url.to_owned(),
            format: Format::Native,
            framing: Framing::OctetCounting,
            header: if is_system_log(place.as_ref()) { Header::Rfc3164 } else { Header::Rfc5424 },
            place,
            filters: Vec::new(),
            give_up_after: GIVE_UP_AFTER,
            fire_for: if kind == Kind::Alertmanager { FIRE_FOR } else { Duration::ZERO },
            ca: None,
            certificate: None,
            key: None,
            headers: None,
        };
        options
            .split('&')
            .filter(|it| !it.is_empty())
            .try_for_each(|option| address.set(option))?;
        field_filter::check::<Incident>(&address.filters, []).map_err(|cause| anyhow!(cause))?;
        // No filter applies to the trial message, which alone has other values.
        for (field, words) in [("level", ["Critical", "Warning"]), ("action", ["deny", "violate"])]
        {
            field_filter::check_field(&address.filters, field, &Field::one_of(words))
                .map_err(|cause| anyhow!(cause))?;
        }
        ensure!(
            address.certificate.is_some() == address.key.is_some(),
            "give both `cert` and `key`, or neither"
        );
        Ok(address)
    }

    fn set(&mut self, option: &str) -> Result<()> {
        let own: &[_] = match self.kind {
            Kind::Syslog => &["framing", "rfc"],
            Kind::Webhook => &["headers"],
            Kind::Alertmanager => &["headers", "fire_for"],
        };
        let keys = [&["format", "ca", "cert", "key", "give_up_after"], own].concat();
        let Some((key, value)) = option.split_once('=').filter(|(key, _)| keys.contains(key))
        else {
            // A filter is written as in the API's query.
            let pair = if option.contains('=') {
                form_urlencoded::parse(option.as_bytes()).next()
            } else {
                None
            };
            let filter =
                pair.and_then(|(key, value)| Some(Filter::parse(key.strip_prefix("f_")?, &value)));
            let Some(filter) = filter else {
                bail!("`{option}` is not an option; there are: {}=, f_FIELD=", keys.join("=, "));
            };
            self.filters.push(filter.map_err(|cause| anyhow!(cause))?);
            return Ok(());
        };
        let needs = |schemes: &[&str]| {
            let hint = schemes.join(":// or ");
            ensure!(
                schemes.contains(&self.scheme.as_str()),
                "`{key}` does nothing without {hint}://"
            );
            Ok(())
        };
        match key {
            "ca" | "cert" | "key" => needs(&["https", "tls"])?,
            "framing" => needs(&["tcp", "tls"])?,
            _ => {}
        }
        let refuse = |cause: String| anyhow!(cause);
        match key {
            "format" if self.kind != Kind::Webhook && !["native", "ocsf"].contains(&value) => {
                bail!(unknown("format", value, &["native", "ocsf"]))
            }
            "format" => self.format = Format::from_word(value).map_err(refuse)?,
            "framing" => self.framing = Framing::from_word(value).map_err(refuse)?,
            "rfc" => self.header = Header::from_word(value).map_err(refuse)?,
            "give_up_after" => self.give_up_after = duration(key, value)?,
            "fire_for" => self.fire_for = duration(key, value)?,
            "ca" => self.ca = Some(value.into()),
            "cert" => self.certificate = Some(value.into()),
            "key" => self.key = Some(value.into()),
            _ => self.headers = Some(value.into()),
        }
        Ok(())
    }

    /// Fails if the sink is encrypted, and one of its files cannot be used.
    pub(super) fn tls(&self) -> Result<tls::Client> {
        let files = self.certificate.clone().zip(self.key.clone());
        let identity = files.map(|(certificate, key)| tls::Identity { certificate, key });
        let client = tls::Client::new(tls::Trust::in_file(self.ca.clone()), identity);
        if ["https", "tls"].contains(&self.scheme.as_str()) {
            client.config()?;
        }
        Ok(client)
    }

    /// For logs and metrics. The rest of a URL may be a secret.
    pub fn name(&self) -> String {
        format!("{:?} {}", self.kind, self.place).to_lowercase()
    }

    /// What its place in the store is filed under. This must never change.
    pub(super) fn id(&self) -> String {
        hex::encode(Sha256::digest(format!("{} {}", self.format.word(), self.url)))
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
    fn a_sink_keeps_its_place_whatever_its_other_options_are() {
        let id = |text| Address::parse(Kind::Webhook, text).unwrap().id();
        let released = hex::encode(Sha256::digest("ocsf https://siem.test/in"));
        assert_eq!(id("https://siem.test/in#format=ocsf&f_action=deny&give_up_after=2h"), released);
    }

    #[test]
    fn the_systems_socket_gets_the_header_that_journald_parses() {
        for (text, header) in [
            ("unix:///dev/log", Header::Rfc3164),
            ("unix:///host/run/systemd/journal/dev-log", Header::Rfc3164),
            ("unix:///dev/log#rfc=5424", Header::Rfc5424),
            ("unix:///run/own.sock", Header::Rfc5424),
        ] {
            assert_eq!(Address::parse(Kind::Syslog, text).unwrap().header, header, "{text}");
        }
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
            ("tcp://logs.test#format=slack", "format"),
            ("udp://logs.test#framing=newline", "does nothing without tcp:// or tls://"),
            ("tls://logs.test#cert=/c.pem", "both `cert` and `key`"),
            ("tcp://logs.test#f_levle=Critical", "did you mean `level`?"),
            ("tcp://logs.test#f_level=critical", "did you mean `Critical`?"),
            ("tcp://logs.test#f_level=Info", "expected one of: Critical, Warning"),
            ("tcp://logs.test#f_level", "not an option"),
            ("tcp://logs.test#f_count=many", "is a number"),
            ("tcp://logs.test#give_up_after=0", "from a second"),
        ] {
            let error = Address::parse(Kind::Syslog, text).unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
