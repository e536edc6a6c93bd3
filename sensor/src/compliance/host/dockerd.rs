//! dockerd's settings, whether they are flags or lie in daemon.json. It refuses to have both.

use serde_json::Value;

use super::{Daemon, Host, values_of};
use crate::compliance::check::{Reading, Unread};

const DEFAULT_CONFIG: &str = "/etc/docker/daemon.json";
/// The keys of daemon.json whose flags have other names. The lists may be given many times.
const LISTS: &[(&str, &[&str])] = &[
    ("hosts", &["host", "H"]),
    ("insecure-registries", &["insecure-registry"]),
    ("default-ulimits", &["default-ulimit"]),
    ("storage-opts", &["storage-opt"]),
    ("authorization-plugins", &["authorization-plugin"]),
];
const SHORT: &[(&str, &str)] = &[("log-level", "l"), ("debug", "D")];

pub struct Settings {
    daemon: Daemon,
    file: Value,
}

impl Settings {
    pub fn read(host: &Host<'_>, daemon: Daemon) -> Result<Self, Unread> {
        let file = match daemon.last("config-file") {
            Some(path) => host.document_of(&daemon, &path)?,
            None if host.bytes(DEFAULT_CONFIG)?.is_some() => host.document(DEFAULT_CONFIG)?,
            None => Value::Null,
        };
        Ok(Self { daemon, file })
    }

    /// Opens a path that the daemon was given, as it would.
    pub fn open(&self, path: &str) -> Option<std::os::fd::OwnedFd> {
        let keys = ["config-file", "containerd", "data-root", "tlscacert", "tlscert", "tlskey"];
        keys.iter()
            .any(|key| self.get(key).first() == Some(path))
            .then(|| self.daemon.open(path).ok())?
    }

    pub fn get(&self, key: &str) -> Reading {
        let flags: Vec<String> = match LISTS.iter().find(|(list, _)| *list == key) {
            Some((_, names)) => {
                names.iter().flat_map(|name| self.daemon.flag(name)).map(str::to_owned).collect()
            }
            None => {
                let short = SHORT
                    .iter()
                    .find(|(long, _)| *long == key)
                    .and_then(|(_, short)| self.daemon.last(short));
                self.daemon
                    .last(key)
                    .or(short)
                    .filter(|value| !value.is_empty())
                    .into_iter()
                    .collect()
            }
        };
        let mut values = if flags.is_empty() { values_of(&self.file[key]) } else { flags };
        if key == "log-level" {
            values.iter_mut().for_each(|level| level.make_ascii_lowercase());
        }
        Reading::of(key, values)
    }
}
