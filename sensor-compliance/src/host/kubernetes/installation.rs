//! Finds which components of Kubernetes the node runs, however they are packaged.

use std::collections::BTreeMap;

use strum::IntoEnumIterator as _;

use super::{distribution::Distribution, found::Found, k3s, kubelet::Kubelet, manifests, microk8s};
use crate::{
    check::NoReading,
    host::{Daemon, daemons, files::HostFiles},
    json::{at, list, values_of},
    node::Node,
    probe::Component,
};

pub struct Installation {
    pub distribution: Distribution,
    pub found: Found,
    /// The directory that the kubelet was given for them, if any.
    pub static_pods: Vec<String>,
    /// What shows that Kubernetes is here, even if none of its processes is seen.
    evidence: Option<String>,
    has_pods: bool,
}

/// OpenShift gives the API server its flags in a file.
fn with_openshift_flags(host: &HostFiles, server: Daemon) -> Result<Daemon, NoReading> {
    let Some(path) = server.last("openshift-config") else { return Ok(server) };
    let config = host.document_of(&server, &path)?;
    let mut flags = Vec::new();
    for (name, values) in at(&config, "apiServerArguments").as_object().into_iter().flatten() {
        flags.extend(values_of(values).iter().map(|value| format!("--{name}={value}")));
    }
    let ciphers = list(at(&config, "servingInfo.cipherSuites")).filter_map(|it| it.as_str());
    flags.extend(ciphers.map(|name| format!("--tls-cipher-suites={name}")));
    Ok(server.with_flags(flags.iter().chain(&server.arguments)))
}

impl Installation {
    pub fn find(node: &Node, host: &HostFiles) -> Self {
        let containers = node.running(&Default::default());
        let processes = daemons::Processes::list(host.root_path());
        let find = |name: &str, is_it: &dyn Fn(&Daemon) -> bool| {
            let is_the_nodes =
                |pid| containers.iter().all(|it| !it.members.contains(&pid) || it.may_be(name));
            processes.find(name, |pid, daemon| is_it(daemon) && is_the_nodes(pid))
        };
        let (marked, mark) = Distribution::on(host);
        let k3s = k3s::NAMES.iter().find_map(|name| find(name, &|it| k3s::role(it).is_some()));
        let (distribution, mut found) = match (k3s, find("kubelite", &|_| true)) {
            (Some(process), _) => (Distribution::named("k3s"), k3s::read(host, &process)),
            (_, Some(process)) => (Distribution::named("MicroK8s"), microk8s::read(host, &process)),
            _ => (marked, Found::default()),
        };
        for component in Component::iter() {
            let name = component.process_name();
            let is_applet = |it: &Daemon| {
                it.arguments.first().is_some_and(|word| name.ends_with(word.as_str()))
            };
            if !found.components.contains_key(&component)
                && let Some(daemon) =
                    find(name, &|_| true).or_else(|| find("hyperkube", &is_applet))
            {
                found.components.insert(component, with_openshift_flags(host, daemon));
            }
        }
        let kubelet = found.components.get(&Component::Kubelet).and_then(|it| it.as_ref().ok());
        let static_pods =
            kubelet.and_then(|it| Some(Kubelet::read(host, it).ok()?.get(it, "pod-manifest-path")));
        let pod = containers.iter().find_map(|it| it.description.as_ref().ok()?.pod.as_ref());
        let evidence = pod.map(|pod| format!("it runs the pod {}/{}", pod.namespace, pod.name));
        Self {
            distribution,
            found,
            static_pods: Vec::from_iter(static_pods.unwrap_or_default().first().map(str::to_owned)),
            has_pods: evidence.is_some(),
            evidence: evidence.or(mark.map(|path| format!("it has {path}"))),
        }
    }

    /// An etcd alone may be anybody's.
    fn is_any_seen(&self) -> bool {
        self.found.components.keys().any(|it| *it != Component::Etcd)
    }

    pub fn is_present(&self) -> bool {
        self.evidence.is_some() || !self.found.components.is_empty()
    }

    /// Why a component that is not seen should have been.
    fn sign_of(&self, host: &HostFiles, component: Component) -> Result<Option<String>, NoReading> {
        let is_of_control_plane = !matches!(component, Component::Kubelet | Component::Proxy);
        let manifests = manifests::of(host, &self.static_pods, component)?;
        // A control plane may have its etcd elsewhere.
        let is_in_server = is_of_control_plane && component != Component::Etcd;
        let servers: &[_] = if is_in_server { &self.distribution.servers } else { &[] };
        if let Some(path) = manifests.first().or_else(|| servers.iter().find(|path| host.has(path)))
        {
            return Ok(Some(format!("it has {path}")));
        }
        let is_expected = !self.is_any_seen() || (component == Component::Kubelet && self.has_pods);
        let is_providers = self.distribution.managed && is_of_control_plane;
        Ok(if is_expected && !is_providers { self.evidence.clone() } else { None })
    }

    pub fn daemon(&self, host: &HostFiles, component: Component) -> Result<&Daemon, NoReading> {
        if let Some(found) = self.found.components.get(&component) {
            return found.as_ref().map_err(Clone::clone);
        }
        let name = component.process_name();
        let Distribution { name: provider, managed, .. } = &self.distribution;
        Err(match self.sign_of(host, component)? {
            Some(sign) => NoReading::Error(format!(
                "this is a Kubernetes node, as {sign}, but no {name} process is seen: it has stopped, \
                 is part of a program that fanward does not know, or is outside fanward's pid namespace"
            )),
            None if *managed && component != Component::Proxy => NoReading::NotApplicable(format!(
                "this node runs no {name}; {provider} manages the control plane"
            )),
            None => NoReading::NotApplicable(format!("this node runs no {name}")),
        })
    }

    /// For the head of a report.
    pub fn describe(&self) -> String {
        let name = &self.distribution.name;
        let components: BTreeMap<_, _> =
            self.found.components.iter().map(|(it, found)| (it.process_name(), found)).collect();
        let listed = components.into_iter().map(|(name, found)| match found {
            Ok(_) => name.to_owned(),
            Err(_) => format!("{name} (settings not found)"),
        });
        let listed = listed.collect::<Vec<_>>().join(", ");
        match (&self.evidence, &self.found.remark) {
            (_, Some(remark)) => format!("{name}: {listed}; {remark}"),
            _ if self.is_any_seen() => format!("{name}: {listed}"),
            (Some(sign), _) => format!("{name}, as {sign}, but none of its processes is seen"),
            (None, _) if listed.is_empty() => "no Kubernetes".to_owned(),
            (None, _) => "etcd, and no Kubernetes".to_owned(),
        }
    }
}
