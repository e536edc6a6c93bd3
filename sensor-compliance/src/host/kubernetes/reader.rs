//! Answers the probes of the Kubernetes components.

use std::cell::OnceCell;

use super::{
    api_server, flags::flag, installation::Installation, kubelet::Kubelet, places::Places,
};
use crate::{
    check::{NoReading, Probed, Reading},
    host::{
        Daemon, daemons,
        files::{Fallback, HostFiles},
    },
    json::{at, values_of},
    node::Node,
    probe::{Component, KubernetesProbe},
};

/// The flags that a component ignores once it has a `--config` file, each with the key that counts then.
const MOVED: [(Component, &str, &str); 4] = [
    (Component::Scheduler, "kubeconfig", "clientConnection.kubeconfig"),
    (Component::Scheduler, "profiling", "enableProfiling"),
    (Component::Proxy, "kubeconfig", "clientConnection.kubeconfig"),
    (Component::Proxy, "metrics-bind-address", "metricsBindAddress"),
];

pub struct Kubernetes {
    installation: Installation,
    kubelet: OnceCell<Result<Kubelet, NoReading>>,
}

/// etcd takes a flag, or else a variable; but with a configuration file, only that.
fn etcd_setting(host: &HostFiles, etcd: &Daemon, name: &str) -> Probed {
    let variable = |name: &str| {
        let value = etcd.variable(&format!("ETCD_{}", name.to_uppercase().replace('-', "_")));
        value.filter(|value| !value.is_empty()).map(|value| daemons::go_bool(&value).to_owned())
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
    pub fn find(node: &Node, host: &HostFiles) -> Self {
        Self { installation: Installation::find(node, host), kubelet: OnceCell::new() }
    }

    pub fn describe(&self) -> String {
        self.installation.describe()
    }

    /// Succeeds if the component runs, even with unknown settings.
    pub fn runs(&self, host: &HostFiles, component: Component) -> Result<(), NoReading> {
        if self.installation.found.components.contains_key(&component) {
            return Ok(());
        }
        self.installation.daemon(host, component).map(drop)
    }

    fn kubelet(&self, host: &HostFiles) -> Result<&Kubelet, NoReading> {
        let daemon = self.installation.daemon(host, Component::Kubelet)?;
        self.kubelet.get_or_init(|| Kubelet::read(host, daemon)).as_ref().map_err(Clone::clone)
    }

    /// A setting by the name of its flag, wherever the component takes it from.
    pub fn setting(&self, host: &HostFiles, component: Component, name: &str) -> Probed {
        let daemon = self.installation.daemon(host, component)?;
        let moved = MOVED.iter().find(|it| (it.0, it.1) == (component, name));
        let setting = match (component, moved.zip(flag(daemon, "config").first())) {
            (Component::Etcd, _) => etcd_setting(host, daemon, name)?,
            (Component::Kubelet, _) => self.kubelet(host)?.get(daemon, name),
            (_, Some(((.., key), file))) => {
                Reading::of(*key, values_of(at(&host.document_of(daemon, file)?, key)))
            }
            _ => flag(daemon, name),
        };
        // A file may exist only in the component's pod.
        let is_path = ["file", "config", "dir"].iter().any(|end| name.ends_with(end));
        if is_path && let Some(path) = setting.first() {
            host.add_fallback(path, Fallback::Daemon(daemon.clone()));
        }
        Ok(setting)
    }

    pub fn read(&self, host: &HostFiles, probe: KubernetesProbe) -> Probed {
        let places = Places { host, installation: &self.installation };
        match probe {
            KubernetesProbe::AnyRunning if !self.installation.is_present() => {
                Err(NoReading::NotApplicable("this node runs no Kubernetes".to_owned()))
            }
            KubernetesProbe::AnyRunning => Ok(Reading::default()),
            KubernetesProbe::Running(component) => {
                self.runs(host, component).map(|()| Reading::default())
            }
            KubernetesProbe::ApiServer(probe) => {
                api_server::read(host, self.installation.daemon(host, Component::ApiServer)?, probe)
            }
            KubernetesProbe::Manifest(component) => places.manifest(component),
            KubernetesProbe::Pki(part) => places.pki(part),
            KubernetesProbe::AdminKubeconfig => places.admin_kubeconfig(),
            KubernetesProbe::CniFiles => places.cni_files(),
            KubernetesProbe::KubeletUnit => places.kubelet_unit(),
            KubernetesProbe::EtcdOwnCa => self.etcd_own_ca(host),
            KubernetesProbe::KubeletFiles => {
                let flag_files = self.installation.found.flag_files.get(&Component::Kubelet);
                let files = self.kubelet(host)?.files.iter();
                Ok(Reading::of("--config", files.chain(flag_files.into_iter().flatten())))
            }
            KubernetesProbe::KubeletServingCertificate => self.serving_certificate(host),
        }
    }

    fn etcd_own_ca(&self, host: &HostFiles) -> Probed {
        let contents =
            |path: &str| host.bytes(path)?.ok_or_else(|| NoReading::error(path, "no such file"));
        let setting = self.setting(host, Component::Etcd, "trusted-ca-file")?;
        let Some(path) = setting.first() else {
            return Ok(Reading { what: "--trusted-ca-file".to_owned(), values: Vec::new() });
        };
        let etcd_ca = contents(path)?;
        let cluster_ca = match self.setting(host, Component::ApiServer, "client-ca-file") {
            Err(NoReading::NotApplicable(_)) => Reading::default(),
            setting => setting?,
        };
        let differs = match cluster_ca.first() {
            Some(path) => contents(path)?.trim_ascii() != etcd_ca.trim_ascii(),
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
}
