//! The probes of the host: its files, Docker and the Kubernetes components.
//!
//! A probe is written as words. Some take another probe, whose values are paths: `mode dockerd
//! tlskey` is the mode of the file that dockerd's setting `tlskey` names. A last word `=value` is
//! the default of a setting.

use std::str::FromStr;

use strum::{EnumIter, EnumString};

use super::UnknownProbe;

#[derive(Debug, PartialEq)]
pub enum HostProbe {
    Paths(Vec<String>),
    /// The files of a systemd unit.
    Unit(String),
    /// The paths and everything under them.
    Tree(Box<Self>),
    /// The files under the paths whose names end with the suffix.
    Files {
        suffix: String,
        under: Box<Self>,
    },
    /// The paths. It is an error if they are set and none of them exists.
    Required(Box<Self>),
    Mode(Box<Self>),
    Owner(Box<Self>),
    Audited(Box<Self>),
    Mountpoint(Box<Self>),
    /// The accounts of a group.
    Members(String),
    /// A variable that every login gets.
    Environment(String),
    /// The addresses at which a TCP port is open.
    Listening(u16),
    /// A setting of dockerd, by its key in daemon.json.
    Dockerd {
        key: String,
        default: Option<String>,
    },
    Docker(DockerProbe),
    /// A setting of a Kubernetes component, by the name of its flag.
    Flag {
        component: Component,
        name: String,
        default: Option<String>,
    },
    Kubernetes(KubernetesProbe),
}

/// What Docker's API is asked.
#[derive(Debug, PartialEq)]
pub enum DockerProbe {
    /// Fields of `/info`, such as `Swarm.Managers`.
    Info(Vec<String>),
    DataRoot,
    Socket,
    /// Applies only on a swarm's manager.
    Swarm,
    LiveRestore,
    /// Applies only if the daemon listens on TCP.
    Tcp,
    /// The length of the list at `/NAME`.
    Count(String),
    Images,
    HealthChecks,
    /// The images that have such a step.
    History(BuildStep),
    /// Whether each overlay network is encrypted.
    Overlays,
    Place(DockerPlace),
}

/// A file of Docker's, wherever this installation has it.
#[derive(Debug, PartialEq)]
pub enum DockerPlace {
    Program(String),
    /// The files of its systemd unit.
    Service,
    ConfigDirectory,
    ContainerdSocket,
    ContainerdDirectory,
    ContainerdConfig,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BuildStep {
    Add,
    /// A package index is updated, and nothing is installed in the same step.
    Update,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, EnumIter, EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum Component {
    ApiServer,
    Controller,
    Scheduler,
    Etcd,
    Kubelet,
    Proxy,
}

/// A fact about Kubernetes that is not the value of one flag.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KubernetesProbe {
    /// Applies only if some component runs on this node.
    AnyRunning,
    /// Applies only if this one does.
    Running(Component),
    ApiServer(ApiServerProbe),
    /// The files that a component is started from.
    Manifest(Component),
    Pki(Pki),
    AdminKubeconfig,
    CniFiles,
    EtcdOwnCa,
    KubeletFiles,
    KubeletUnit,
    KubeletServingCertificate,
}

#[derive(Clone, Copy, Debug, PartialEq, EnumString)]
#[strum(serialize_all = "kebab-case")]
pub enum ApiServerProbe {
    Anonymous,
    Authorizers,
    EncryptionProviders,
    /// Applies unless its store is behind a Unix socket.
    EtcdOverNetwork,
    Issuers,
}

#[derive(Clone, Copy, Debug, PartialEq, EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum Pki {
    /// The directories, and all in them.
    All,
    Certificates,
    Keys,
}

impl Component {
    pub fn process_name(self) -> &'static str {
        match self {
            Self::ApiServer => "kube-apiserver",
            Self::Controller => "kube-controller-manager",
            Self::Scheduler => "kube-scheduler",
            Self::Etcd => "etcd",
            Self::Kubelet => "kubelet",
            Self::Proxy => "kube-proxy",
        }
    }
}

impl FromStr for HostProbe {
    type Err = UnknownProbe;

    fn from_str(text: &str) -> Result<Self, UnknownProbe> {
        let words: Vec<_> = text.split(' ').collect();
        host_probe(&words).ok_or_else(|| UnknownProbe(text.to_owned()))
    }
}

fn owned(words: &[&str]) -> Vec<String> {
    words.iter().copied().map(str::to_owned).collect()
}

fn host_probe(words: &[&str]) -> Option<HostProbe> {
    let inner = |words| host_probe(words).map(Box::new);
    Some(match *words {
        ["path", ref paths @ ..] if !paths.is_empty() => HostProbe::Paths(owned(paths)),
        ["unit", name] => HostProbe::Unit(name.to_owned()),
        ["tree", ref rest @ ..] => HostProbe::Tree(inner(rest)?),
        ["files", suffix, ref rest @ ..] => HostProbe::Files {
            suffix: suffix.trim_start_matches('*').to_owned(),
            under: inner(rest)?,
        },
        ["required", ref rest @ ..] => HostProbe::Required(inner(rest)?),
        ["mode", ref rest @ ..] => HostProbe::Mode(inner(rest)?),
        ["owner", ref rest @ ..] => HostProbe::Owner(inner(rest)?),
        ["audited", ref rest @ ..] => HostProbe::Audited(inner(rest)?),
        ["mountpoint", ref rest @ ..] => HostProbe::Mountpoint(inner(rest)?),
        ["members", group] => HostProbe::Members(group.to_owned()),
        ["environment", name] => HostProbe::Environment(name.to_owned()),
        ["listening", port] => HostProbe::Listening(port.parse().ok()?),
        ["docker", ref rest @ ..] => HostProbe::Docker(docker_probe(rest)?),
        [daemon, name] => match kubernetes_probe(daemon, name) {
            Some(probe) => HostProbe::Kubernetes(probe),
            None => setting(daemon, name, None)?,
        },
        [daemon, name, default] => setting(daemon, name, Some(default.strip_prefix('=')?))?,
        _ => return None,
    })
}

fn setting(daemon: &str, name: &str, default: Option<&str>) -> Option<HostProbe> {
    let default = default.map(str::to_owned);
    if daemon == "dockerd" {
        return Some(HostProbe::Dockerd { key: name.to_owned(), default });
    }
    let component = daemon.parse().ok()?;
    Some(HostProbe::Flag { component, name: name.strip_prefix("--")?.to_owned(), default })
}

fn docker_probe(words: &[&str]) -> Option<DockerProbe> {
    Some(match *words {
        ["info", ref fields @ ..] if !fields.is_empty() => DockerProbe::Info(owned(fields)),
        ["data-root"] => DockerProbe::DataRoot,
        ["socket"] => DockerProbe::Socket,
        ["swarm"] => DockerProbe::Swarm,
        ["live-restore"] => DockerProbe::LiveRestore,
        ["tcp"] => DockerProbe::Tcp,
        ["count", path] => DockerProbe::Count(path.strip_prefix('/')?.to_owned()),
        ["images"] => DockerProbe::Images,
        ["healthchecks"] => DockerProbe::HealthChecks,
        ["history", "add"] => DockerProbe::History(BuildStep::Add),
        ["history", "update"] => DockerProbe::History(BuildStep::Update),
        ["overlays"] => DockerProbe::Overlays,
        ["program", name] => DockerProbe::Place(DockerPlace::Program(name.to_owned())),
        ["service"] => DockerProbe::Place(DockerPlace::Service),
        ["config-directory"] => DockerProbe::Place(DockerPlace::ConfigDirectory),
        ["containerd-socket"] => DockerProbe::Place(DockerPlace::ContainerdSocket),
        ["containerd-directory"] => DockerProbe::Place(DockerPlace::ContainerdDirectory),
        ["containerd-config"] => DockerProbe::Place(DockerPlace::ContainerdConfig),
        _ => return None,
    })
}

fn kubernetes_probe(first: &str, second: &str) -> Option<KubernetesProbe> {
    Some(match (first, second) {
        ("running", "any") => KubernetesProbe::AnyRunning,
        ("running", component) => KubernetesProbe::Running(component.parse().ok()?),
        ("apiserver", name) => KubernetesProbe::ApiServer(name.parse().ok()?),
        ("manifest", component) => KubernetesProbe::Manifest(component.parse().ok()?),
        ("pki", part) => KubernetesProbe::Pki(part.parse().ok()?),
        ("admin", "kubeconfig") => KubernetesProbe::AdminKubeconfig,
        ("cni", "files") => KubernetesProbe::CniFiles,
        ("kubelet", "unit") => KubernetesProbe::KubeletUnit,
        ("etcd", "own-ca") => KubernetesProbe::EtcdOwnCa,
        ("kubelet", "files") => KubernetesProbe::KubeletFiles,
        ("kubelet", "serving-certificate") => KubernetesProbe::KubeletServingCertificate,
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_default_belongs_to_the_innermost_probe() {
        let flag = HostProbe::Flag {
            component: Component::Etcd,
            name: "data-dir".to_owned(),
            default: Some("/var/lib/etcd".to_owned()),
        };
        assert_eq!("mode etcd --data-dir =/var/lib/etcd".parse(), Ok(HostProbe::Mode(flag.into())));
    }

    #[test]
    fn an_unknown_probe_is_refused() {
        for text in [
            "",
            "mode",
            "mode path",
            "mode docker sockets",
            "listening http",
            "docker history copy",
            "docker socket =/run/docker.sock",
            "dockerd icc true",
            "running dockerd",
            "scheduler authorizers",
            "kublet --config",
        ] {
            assert_eq!(text.parse::<HostProbe>(), Err(UnknownProbe(text.to_owned())));
        }
    }
}
