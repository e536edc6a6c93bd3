//! dockerd's settings, whether they are flags or keys of daemon.json. It refuses to have both.

use std::{fs, path::Path};

use serde_json::Value;

use super::{
    Daemon, daemons,
    files::{Fallback, HostFiles},
    units,
};
use crate::{
    check::{NoReading, Reading},
    json::values_of,
    probe::DockerPlace,
};

const USUAL_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
const CONTAINERD_SOCKET: &str = "/run/containerd/containerd.sock";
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

    /// Without the setting, dockerd uses the node's containerd, or else starts one of its own.
    fn containerd_socket(&self, host: &HostFiles) -> String {
        let exec_root = self.get("exec-root");
        match self.get("containerd").first() {
            Some(given) => given.trim_start_matches("unix://").to_owned(),
            None if host.has(CONTAINERD_SOCKET) => CONTAINERD_SOCKET.to_owned(),
            None => {
                format!("{}/containerd/containerd.sock", exec_root.first().unwrap_or("/run/docker"))
            }
        }
    }

    /// Where this installation has a file, which packages put in different places.
    pub fn place(&self, host: &HostFiles, place: &DockerPlace) -> Reading {
        let directory_of = |path: &str| Some(Path::new(path).parent()?.to_str()?.to_owned());
        let with_usual = |usual: &str, own: Option<String>| {
            let own = own.filter(|path| path != usual && path != "/");
            Reading::of("the file", [usual.to_owned()].into_iter().chain(own))
        };
        match place {
            DockerPlace::Program(name) => {
                let executable =
                    fs::read_link(self.daemon.directory.join("exe")).unwrap_or_default();
                let search_path = self.daemon.variable("PATH").unwrap_or_default();
                let searched = search_path.split(':').chain(USUAL_PATH.split(':'));
                let searched = searched.filter(|it| it.starts_with('/')).map(str::to_owned);
                let own = directory_of(&executable.to_string_lossy());
                host.program(name, &Vec::from_iter(own.into_iter().chain(searched)))
            }
            DockerPlace::Service => units::of_daemon(host, &self.daemon)
                .unwrap_or_else(|| units::files(host, "docker.service")),
            DockerPlace::ConfigDirectory => {
                with_usual("/etc/docker", self.get("config-file").first().and_then(directory_of))
            }
            DockerPlace::ContainerdSocket => {
                Reading::of("containerd's socket", [self.containerd_socket(host)])
            }
            DockerPlace::ContainerdDirectory => {
                with_usual("/run/containerd", directory_of(&self.containerd_socket(host)))
            }
            DockerPlace::ContainerdConfig => {
                let containerd = daemons::find(host.root_path(), "containerd");
                let given = containerd.and_then(|it| it.last("config").or_else(|| it.last("c")));
                with_usual("/etc/containerd/config.toml", given)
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
        let mut values = if flags.is_empty() {
            self.file.get(key).map(values_of).unwrap_or_default()
        } else {
            flags
        };
        if key == "log-level" {
            values.iter_mut().for_each(|level| level.make_ascii_lowercase());
        }
        Reading::of(key, values)
    }
}
