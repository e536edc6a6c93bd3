//! dockerd's settings, whether they are flags or keys of daemon.json. It refuses to have both.

use serde_json::Value;

use super::{
    Daemon,
    files::{Fallback, HostFiles},
};
use crate::compliance::{
    check::{NoReading, Reading},
    json::values_of,
};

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
/// The settings whose values are paths.
const PATHS: [&str; 6] =
    ["config-file", "containerd", "data-root", "tlscacert", "tlscert", "tlskey"];

pub struct Settings {
    daemon: Daemon,
    file: Value,
}

impl Settings {
    pub fn read(host: &HostFiles, daemon: Daemon) -> Result<Self, NoReading> {
        let file = match daemon.last("config-file") {
            Some(path) => host.document_of(&daemon, &path)?,
            None if host.bytes(DEFAULT_CONFIG)?.is_some() => host.document(DEFAULT_CONFIG)?,
            None => Value::Null,
        };
        Ok(Self { daemon, file })
    }

    /// Lets the paths that the daemon was given be opened as the daemon would open them.
    pub fn add_fallbacks(&self, host: &HostFiles) {
        for key in PATHS {
            if let Some(path) = self.get(key).first() {
                host.add_fallback(path, Fallback::Daemon(self.daemon.clone()));
            }
        }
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
