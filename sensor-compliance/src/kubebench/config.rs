//! kube-bench's `config.yaml`: which benchmark fits a version, and what its variables stand for.

use std::{collections::HashMap, path::Path, time::Duration};

use anyhow::{Context as _, Result, anyhow};
use serde_json::Value;

use super::trusted::read_trusted;
use crate::{
    check::NoReading,
    host::{Daemon, Host, find_daemon},
    json,
    probe::Component,
    shell,
};

/// A variable's suffix, the key of its candidates, and the key of its default.
const FILES: [(&str, &str, &str); 5] = [
    ("conf", "confs", "defaultconf"),
    ("svc", "svc", "defaultsvc"),
    ("kubeconfig", "kubeconfig", "defaultkubeconfig"),
    ("cafile", "cafile", "defaultcafile"),
    ("datadir", "datadirs", "defaultdatadir"),
];
const TARGETS: [&str; 6] =
    ["master", "etcd", "controlplane", "node", "policies", "managedservices"];

pub struct Config(Value);

/// One file's view of this node.
pub struct Target {
    pub name: String,
    /// The longest first, so that none is taken for the start of another.
    pub variables: Vec<(String, String)>,
    /// By the variable of their binary.
    pub running: HashMap<String, Daemon>,
    /// Why the file's checks cannot be run on this node.
    pub obstacle: Option<NoReading>,
}

fn strings(list: &Value) -> impl Iterator<Item = &str> {
    json::list(list).filter_map(Value::as_str)
}

fn read(directory: &Path) -> Result<Value> {
    let path = directory.join("config.yaml");
    sensor_text::yaml::document(&read_trusted(&path)?)
        .map_err(|cause| anyhow!("{}: {cause}", path.display()))
}

pub fn kubelet_version() -> Result<String> {
    let asked = shell::run(shell::sh("kubelet --version"), Duration::from_secs(10), 256)
        .ok()
        .filter(|asked| asked.status.success());
    let version = asked.and_then(|asked| Some(asked.output.split_whitespace().nth(1)?.to_owned()));
    version
        .context("the kubelet does not tell its version; give --kubernetes-version or --benchmark")
}

impl Config {
    pub fn read(directory: &Path) -> Result<Self> {
        read(directory).map(Self)
    }

    /// Lays a benchmark's own configuration over this.
    pub fn add(&mut self, directory: &Path) -> Result<()> {
        if directory.join("config.yaml").exists() {
            json::merge(&mut self.0, read(directory)?);
        }
        Ok(())
    }

    /// Null if it is missing. A key such as `1.29` has a dot, so [`json::at`] cannot find it.
    fn setting(&self, section: &str, key: &str) -> &Value {
        self.0.get(section).and_then(|section| section.get(key)).unwrap_or(&Value::Null)
    }

    /// That of the version, or else of the nearest one before it.
    pub fn benchmark_for(&self, version: &str) -> Result<String> {
        let mapped =
            |version: &str| self.setting("version_mapping", version).as_str().map(str::to_owned);
        let mut numbers = version
            .trim_start_matches('v')
            .split(|c: char| !c.is_ascii_digit())
            .map_while(|number| number.parse::<u8>().ok());
        let earlier = numbers.next().zip(numbers.next()).and_then(|(major, minor)| {
            (0..=minor).rev().find_map(|minor| mapped(&format!("{major}.{minor}")))
        });
        mapped(version)
            .or(earlier)
            .with_context(|| format!("version_mapping has no benchmark for Kubernetes {version}"))
    }

    pub fn targets(&self, benchmark: &str) -> Vec<String> {
        let mapped: Vec<_> =
            strings(self.setting("target_mapping", benchmark)).map(str::to_owned).collect();
        if mapped.is_empty() { TARGETS.map(str::to_owned).into() } else { mapped }
    }

    pub fn target(&self, name: &str, host_root: &Path, host: &Host<'_>) -> Target {
        let mut variables = Vec::new();
        let mut running = HashMap::new();
        let on_host = |path: &str| host_root.join(path.trim_start_matches('/'));
        for component in strings(self.setting(name, "components")) {
            let settings = self.setting(name, component);
            // A candidate such as `hyperkube apiserver` has arguments.
            let find = |bin: &str| {
                let mut words = bin.trim_matches(['"', '\'']).split_whitespace();
                let daemon = find_daemon(host_root, words.next()?.rsplit('/').next()?)?;
                words
                    .zip(&daemon.arguments)
                    .all(|(wanted, given)| wanted == given)
                    .then_some(daemon)
            };
            let (bin, daemon) =
                strings(&settings["bins"]).find_map(|bin| Some((bin, find(bin)?))).unzip();
            variables.push((format!("${component}bin"), bin.unwrap_or(component).to_owned()));
            running.extend(daemon.map(|daemon| (format!("${component}bin"), daemon)));
            for (suffix, candidates, default) in FILES {
                let path = strings(&settings[candidates])
                    .find(|path| on_host(path).exists())
                    .or(settings[default].as_str());
                variables.push((
                    format!("${component}{suffix}"),
                    path.map_or_else(
                        || component.to_owned(),
                        |path| on_host(path).display().to_string(),
                    ),
                ));
            }
        }
        variables.sort_by_key(|(name, _)| std::cmp::Reverse(name.len()));
        let role = match name {
            "master" | "controlplane" => Some(("$apiserverbin", Component::ApiServer)),
            "etcd" => Some(("$etcdbin", Component::Etcd)),
            "node" => Some(("$kubeletbin", Component::Kubelet)),
            _ => None,
        };
        let is_missing = |(variable, _): &(&str, _)| {
            variables.iter().any(|(name, _)| name == variable) && !running.contains_key(*variable)
        };
        let obstacle = role.filter(is_missing).map(|(_, component)| match host.runs(component) {
            Ok(()) => NoReading::Error(format!(
                "this node runs {}, but as none of the benchmark's `bins`; choose the benchmark of its distribution",
                component.process_name()
            )),
            Err(NoReading::NotApplicable(_)) => {
                NoReading::NotApplicable(format!("this node has not the role `{name}`"))
            }
            Err(error) => error,
        });
        Target { name: name.to_owned(), variables, running, obstacle }
    }
}
