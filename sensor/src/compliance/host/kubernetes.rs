//! Probes of the Kubernetes components that run on this node. Which do is the node's role.

use std::{
    cell::{LazyCell, OnceCell},
    collections::HashMap,
    path::Path,
};

use serde_json::Value;
use strum::IntoEnumIterator as _;

use super::{
    Daemon, daemons,
    files::{Fallback, HostFiles},
    flags::flag,
    kubelet::Kubelet,
};
use crate::compliance::{
    check::{NoReading, Probed, Reading},
    json::{at, list, values_of},
    node::Node,
    probe::{Component, KubernetesProbe},
};

pub struct Kubernetes {
    running: HashMap<Component, Daemon>,
    kubelet: OnceCell<Result<Kubelet, NoReading>>,
}

/// etcd takes a flag, or else a variable; but with a configuration file, only that.
fn etcd_setting(host: &HostFiles, etcd: &Daemon, name: &str) -> Probed {
    let variable = |name: &str| {
        let prefix = format!("ETCD_{}=", name.to_uppercase().replace('-', "_"));
        let value = etcd
            .environment()
            .into_iter()
            .find_map(|pair| Some(daemons::go_bool(pair.strip_prefix(&prefix)?).to_owned()));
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
    pub fn find(node: &Node, host_root: &Path) -> Self {
        let containers = LazyCell::new(|| node.running(&Default::default()));
        let running = Component::iter().filter_map(|component| {
            let name = component.process_name();
            let is_the_nodes = |pid| {
                containers
                    .iter()
                    .all(|container| !container.members.contains(&pid) || container.may_be(name))
            };
            Some((component, daemons::find_among(host_root, name, is_the_nodes)?))
        });
        Self { running: running.collect(), kubelet: OnceCell::new() }
    }

    fn daemon(&self, component: Component) -> Result<&Daemon, NoReading> {
        self.running.get(&component).ok_or_else(|| {
            NoReading::NotApplicable(format!("this node runs no {}", component.process_name()))
        })
    }

    fn kubelet(&self, host: &HostFiles) -> Result<&Kubelet, NoReading> {
        let daemon = self.daemon(Component::Kubelet)?;
        self.kubelet.get_or_init(|| Kubelet::read(host, daemon)).as_ref().map_err(Clone::clone)
    }

    /// A setting by the name of its flag, wherever the component takes it from.
    pub fn setting(&self, host: &HostFiles, component: Component, name: &str) -> Probed {
        let daemon = self.daemon(component)?;
        match component {
            Component::Etcd => etcd_setting(host, daemon, name),
            Component::Kubelet => Ok(self.kubelet(host)?.get(daemon, name)),
            _ => Ok(flag(daemon, name)),
        }
    }

    pub fn read(&self, host: &HostFiles, probe: KubernetesProbe) -> Probed {
        match probe {
            KubernetesProbe::AnyRunning if self.running.is_empty() => {
                Err(NoReading::NotApplicable("this node runs no Kubernetes".to_owned()))
            }
            KubernetesProbe::AnyRunning => Ok(Reading::default()),
            KubernetesProbe::Running(component) => {
                self.daemon(component).map(|_| Reading::default())
            }
            KubernetesProbe::Authorizers => self.authorizers(host),
            KubernetesProbe::EncryptionProviders => self.encryption_providers(host),
            KubernetesProbe::EtcdOwnCa => self.etcd_own_ca(host),
            KubernetesProbe::KubeletFiles => {
                Ok(Reading::of("--config", &self.kubelet(host)?.files))
            }
            KubernetesProbe::KubeletServingCertificate => self.serving_certificate(host),
            KubernetesProbe::ProxyKubeconfig => {
                let key = "clientConnection.kubeconfig";
                let path = self.proxy_setting(host, "kubeconfig", key)?;
                if let Some(path) = &path {
                    // The file may exist only in the pod.
                    let proxy = self.daemon(Component::Proxy)?;
                    host.add_fallback(path, Fallback::Daemon(proxy.clone()));
                }
                Ok(Reading::of(key, path))
            }
            KubernetesProbe::ProxyMetricsAddress => {
                let key = "metricsBindAddress";
                let address = self.proxy_setting(host, "metrics-bind-address", key)?;
                Ok(Reading::of(key, [address.as_deref().unwrap_or("127.0.0.1:10249")]))
            }
        }
    }

    /// The document that a flag of the API server names, if the flag is set.
    fn api_server_file(&self, host: &HostFiles, name: &str) -> Result<Option<Value>, NoReading> {
        let server = self.daemon(Component::ApiServer)?;
        flag(server, name).first().map(|path| host.document_of(server, path)).transpose()
    }

    fn authorizers(&self, host: &HostFiles) -> Probed {
        let Some(config) = self.api_server_file(host, "authorization-config")? else {
            let mode = flag(self.daemon(Component::ApiServer)?, "authorization-mode");
            return Ok(Reading::of(
                "--authorization-mode",
                [mode.first().unwrap_or("AlwaysAllow")],
            ));
        };
        let kinds =
            list(&config["authorizers"]).filter_map(|authorizer| authorizer["type"].as_str());
        Ok(Reading::of("the list of authorizers", [kinds.collect::<Vec<_>>().join(",")]))
    }

    /// The first provider of each resource is the one that writes.
    fn encryption_providers(&self, host: &HostFiles) -> Probed {
        let config = self.api_server_file(host, "encryption-provider-config")?.unwrap_or_default();
        let first = list(&config["resources"])
            .filter_map(|resource| resource["providers"][0].as_object()?.keys().next());
        Ok(Reading::of("the first encryption provider", first))
    }

    fn etcd_own_ca(&self, host: &HostFiles) -> Probed {
        let contents =
            |path: &str| host.bytes(path)?.ok_or_else(|| NoReading::error(path, "no such file"));
        let setting = self.setting(host, Component::Etcd, "trusted-ca-file")?;
        let Some(path) = setting.first() else {
            return Ok(Reading { what: "--trusted-ca-file".to_owned(), values: Vec::new() });
        };
        let etcd_ca = contents(path)?;
        let server = self.running.get(&Component::ApiServer);
        let differs = match server.and_then(|server| server.last("client-ca-file")) {
            Some(path) => contents(&path)?.trim_ascii() != etcd_ca.trim_ascii(),
            None => true,
        };
        Ok(Reading::of("a CA of etcd's own", [differs]))
    }

    fn serving_certificate(&self, host: &HostFiles) -> Probed {
        let setting = |name| self.setting(host, Component::Kubelet, name);
        let given = setting("tls-cert-file")?.first().is_some()
            && setting("tls-private-key-file")?.first().is_some();
        let requested = setting("rotate-server-certificates")?.first() == Some("true");
        Ok(Reading::of("a certificate that is not self-signed", [given || requested]))
    }

    /// With a configuration file, kube-proxy ignores the flag. In a pod, that file exists only in
    /// the pod.
    fn proxy_setting(
        &self,
        host: &HostFiles,
        flag: &str,
        key: &str,
    ) -> Result<Option<String>, NoReading> {
        let proxy = self.daemon(Component::Proxy)?;
        Ok(match proxy.last("config") {
            Some(path) => values_of(at(&host.document_of(proxy, &path)?, key)).pop(),
            None => proxy.last(flag),
        })
    }
}
