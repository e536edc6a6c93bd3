//! Probes of the Kubernetes components that run on this node. Which do is the node's role.

use std::{
    cell::{LazyCell, OnceCell},
    collections::HashMap,
    os::fd::OwnedFd,
    path::Path,
};

use super::{Daemon, Host, at, daemons, kubelet::Kubelet, unknown, values_of};
use crate::compliance::{
    Runner,
    check::{Probed, Reading, Unread},
    json::list,
};

/// Each component's name in probes, and its process's.
const COMPONENTS: [(&str, &str); 6] = [
    ("apiserver", "kube-apiserver"),
    ("controller", "kube-controller-manager"),
    ("scheduler", "kube-scheduler"),
    ("etcd", "etcd"),
    ("kubelet", "kubelet"),
    ("proxy", "kube-proxy"),
];
/// Flags whose values add up when they are repeated. Of any other, the last holds.
const LISTS: [&str; 5] = [
    "authorization-mode",
    "disable-admission-plugins",
    "enable-admission-plugins",
    "feature-gates",
    "tls-cipher-suites",
];

pub struct Kubernetes {
    running: HashMap<&'static str, Daemon>,
    kubelet: OnceCell<Result<Kubelet, Unread>>,
    /// The path that kube-proxy gave for it.
    proxy_kubeconfig: OnceCell<String>,
}

pub fn flag(daemon: &Daemon, name: &str) -> Reading {
    let value = if LISTS.contains(&name) {
        Some(daemon.flag(name).collect::<Vec<_>>().join(","))
    } else {
        daemon.last(name)
    };
    Reading::of(format!("--{name}"), value.filter(|value| !value.is_empty()))
}

/// etcd takes a flag, or else a variable; but with a configuration file, only that.
fn etcd_setting(host: &Host<'_>, etcd: &Daemon, name: &str) -> Probed {
    let variable = |name: &str| {
        let prefix = format!("ETCD_{}=", name.to_uppercase().replace('-', "_"));
        let value = etcd
            .environment()
            .into_iter()
            .find_map(|pair| Some(daemons::truth(pair.strip_prefix(&prefix)?).to_owned()));
        value.filter(|value| !value.is_empty())
    };
    let Some(file) = etcd.last("config-file").or_else(|| variable("config-file")) else {
        return Ok(Reading::of(
            format!("--{name}"),
            flag(etcd, name).first().map(str::to_owned).or_else(|| variable(name)),
        ));
    };
    let key = match name.strip_prefix("peer-") {
        Some(name) => format!("peer-transport-security.{name}"),
        None if name == "data-dir" => name.to_owned(),
        None => format!("client-transport-security.{name}"),
    };
    Ok(Reading::of(&key, values_of(at(&host.document_of(etcd, &file)?, &key))))
}

impl Kubernetes {
    pub fn find(runner: &Runner, host_root: &Path) -> Self {
        let containers = LazyCell::new(|| runner.running(&Default::default()));
        let running = COMPONENTS.iter().filter_map(|(component, name)| {
            let is_the_nodes = |pid| {
                containers
                    .iter()
                    .all(|container| !container.members.contains(&pid) || container.may_be(name))
            };
            Some((*component, daemons::find_among(host_root, name, is_the_nodes)?))
        });
        Self {
            running: running.collect(),
            kubelet: OnceCell::new(),
            proxy_kubeconfig: OnceCell::new(),
        }
    }

    /// Opens kube-proxy's kubeconfig, which may be in its pod alone.
    pub fn open_own(&self, path: &str) -> Option<OwnedFd> {
        self.proxy_kubeconfig.get().filter(|named| *named == path)?;
        self.running.get("proxy")?.open(path).ok()
    }

    fn daemon(&self, component: &str) -> Result<&Daemon, Unread> {
        let (_, name) = COMPONENTS
            .iter()
            .find(|(known, _)| *known == component)
            .ok_or_else(|| unknown(&[component]))?;
        self.running
            .get(component)
            .ok_or_else(|| Unread::NotApplicable(format!("this node runs no {name}")))
    }

    pub fn read(&self, host: &Host<'_>, component: &str, words: &[&str]) -> Probed {
        match (component, words) {
            ("running", ["any"]) if self.running.is_empty() => {
                return Err(Unread::NotApplicable("this node runs no Kubernetes".to_owned()));
            }
            ("running", ["any"]) => return Ok(Reading::default()),
            ("running", [component]) => return self.daemon(component).map(|_| Reading::default()),
            _ => {}
        }
        let daemon = self.daemon(component)?;
        let kubelet = || {
            self.kubelet.get_or_init(|| Kubelet::read(host, daemon)).as_ref().map_err(Clone::clone)
        };
        let file = |name| {
            flag(daemon, name).first().map(|path| host.document_of(daemon, path)).transpose()
        };
        let &[word] = words else { return Err(unknown(words)) };
        match (component, word, word.strip_prefix("--")) {
            ("etcd", _, Some(name)) => etcd_setting(host, daemon, name),
            ("kubelet", _, Some(name)) => Ok(kubelet()?.get(daemon, name)),
            (_, _, Some(name)) => Ok(flag(daemon, name)),
            ("kubelet", "files", _) => Ok(Reading::of("--config", &kubelet()?.files)),
            ("kubelet", "serving-certificate", _) => {
                let kubelet = kubelet()?;
                let [cert, key, asked] =
                    ["tls-cert-file", "tls-private-key-file", "rotate-server-certificates"]
                        .map(|name| kubelet.get(daemon, name));
                Ok(Reading::of(
                    "a certificate that is not self-signed",
                    [cert.first().and(key.first()).is_some() || asked.first() == Some("true")],
                ))
            }
            ("apiserver", "authorizers", _) => Ok(match file("authorization-config")? {
                Some(config) => {
                    let kinds = list(&config["authorizers"])
                        .filter_map(|authorizer| authorizer["type"].as_str());
                    Reading::of("the list of authorizers", [kinds.collect::<Vec<_>>().join(",")])
                }
                None => Reading::of(
                    "--authorization-mode",
                    [flag(daemon, "authorization-mode").first().unwrap_or("AlwaysAllow")],
                ),
            }),
            // The first provider of each resource is the one that writes.
            ("apiserver", "encryption-providers", _) => {
                let config = file("encryption-provider-config")?.unwrap_or_default();
                let first = list(&config["resources"])
                    .filter_map(|resource| resource["providers"][0].as_object()?.keys().next());
                Ok(Reading::of("the first encryption provider", first))
            }
            ("etcd", "own-ca", _) => {
                let contents = |path: &str| {
                    host.bytes(path)?.ok_or_else(|| Unread::error(path, "no such file"))
                };
                let Some(own) = etcd_setting(host, daemon, "trusted-ca-file")?
                    .first()
                    .map(contents)
                    .transpose()?
                else {
                    return Ok(Reading {
                        what: "--trusted-ca-file".to_owned(),
                        values: Vec::new(),
                    });
                };
                let clusters = self
                    .running
                    .get("apiserver")
                    .and_then(|server| server.last("client-ca-file"))
                    .as_deref()
                    .map(contents)
                    .transpose()?;
                Ok(Reading::of(
                    "a CA of etcd's own",
                    [clusters.is_none_or(|clusters| clusters.trim_ascii() != own.trim_ascii())],
                ))
            }
            // With a configuration file, kube-proxy passes over these flags. In a pod, that file is
            // in the pod alone.
            ("proxy", "kubeconfig" | "metrics-address", _) => {
                let (name, key, default) = match word {
                    "kubeconfig" => ("kubeconfig", "clientConnection.kubeconfig", None),
                    _ => (
                        "metrics-bind-address",
                        "metricsBindAddress",
                        Some("127.0.0.1:10249".to_owned()),
                    ),
                };
                let value = match daemon.last("config") {
                    Some(path) => values_of(at(&host.document_of(daemon, &path)?, key)).pop(),
                    None => daemon.last(name),
                };
                if let Some(path) = value.as_ref().filter(|_| word == "kubeconfig") {
                    self.proxy_kubeconfig.get_or_init(|| path.clone());
                }
                Ok(Reading::of(key, value.or(default)))
            }
            _ => Err(unknown(words)),
        }
    }
}
