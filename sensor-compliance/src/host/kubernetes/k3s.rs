//! k3s runs every component in one process. It gives each its own built-in flags, and then the user's.

use super::{found::Found, k3s_options::Options};
use crate::{
    host::{Daemon, files::HostFiles},
    probe::Component,
};

pub const NAMES: [&str; 3] = ["k3s-server", "k3s-agent", "k3s"];
const DATA: &str = "/var/lib/rancher/k3s";

// The built-in flags that checks read. `DATA` stands for the data directory.
const API_SERVER: &str = "enable-admission-plugins=NodeRestriction enable-bootstrap-token-auth=true profiling=false \
    client-ca-file=DATA/server/tls/client-ca.crt kubelet-certificate-authority=DATA/server/tls/server-ca.crt \
    kubelet-client-certificate=DATA/server/tls/client-kube-apiserver.crt kubelet-client-key=DATA/server/tls/client-kube-apiserver.key \
    service-account-key-file=DATA/server/tls/service.key tls-cert-file=DATA/server/tls/serving-kube-apiserver.crt \
    tls-private-key-file=DATA/server/tls/serving-kube-apiserver.key \
    tls-cipher-suites=TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,\
    TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305,TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305";
const OWN_ETCD: &str = "etcd-servers=https://127.0.0.1:2379 etcd-cafile=DATA/server/tls/etcd/server-ca.crt \
    etcd-certfile=DATA/server/tls/etcd/client.crt etcd-keyfile=DATA/server/tls/etcd/client.key";
const CONTROLLER: &str = "bind-address=127.0.0.1 profiling=false use-service-account-credentials=true \
    kubeconfig=DATA/server/cred/controller.kubeconfig root-ca-file=DATA/server/tls/server-ca.crt \
    service-account-private-key-file=DATA/server/tls/service.current.key";
const SCHEDULER: &str =
    "bind-address=127.0.0.1 profiling=false kubeconfig=DATA/server/cred/scheduler.kubeconfig";
const KUBELET: &str =
    "read-only-port=0 hostname-override=k3s's-node-name kubeconfig=DATA/agent/kubelet.kubeconfig";
/// Since 1.32, k3s writes these into the kubelet's directory of drop-in files.
const OLDER_KUBELET: &str = "anonymous-auth=false authorization-mode=Webhook client-ca-file=DATA/agent/client-ca.crt \
    tls-cert-file=DATA/agent/serving-kubelet.crt tls-private-key-file=DATA/agent/serving-kubelet.key";
const PROXY: &str = "kubeconfig=DATA/agent/kubeproxy.kubeconfig";

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Server,
    Agent,
}

/// `None` for k3s's other commands, such as `kubectl`.
pub fn role(process: &Daemon) -> Option<Role> {
    let command = [&process.program].into_iter().chain(&process.arguments);
    let mut words = command.flat_map(|it| it.split(' ')).skip(1);
    match words.find(|word| !word.starts_with('-'))? {
        "server" => Some(Role::Server),
        "agent" => Some(Role::Agent),
        _ => None,
    }
}

/// The user's flag replaces a built-in one, unless its name ends in `+` or `-`, which add it after or before.
fn combine(built_in: Vec<String>, given: &[String]) -> Vec<String> {
    let name = |flag: &str| flag.split('=').next().unwrap_or(flag).to_owned();
    let given = Vec::from_iter(given.iter().map(|flag| flag.trim_start_matches('-')));
    let mut flags = built_in;
    flags.retain(|own| !given.iter().any(|flag| name(flag) == name(own)));
    for flag in given {
        let (name, value) = flag.split_once('=').unwrap_or((flag, "true"));
        let at = if name.ends_with('-') { 0 } else { flags.len() };
        flags.insert(at, format!("{}={value}", name.trim_end_matches(['+', '-'])));
    }
    flags.iter().map(|flag| format!("--{flag}")).collect()
}

struct K3s<'a> {
    host: &'a HostFiles,
    options: &'a Options,
    data: &'a str,
}

impl K3s<'_> {
    fn expand(&self, flags: &str) -> Vec<String> {
        flags.split(' ').map(|flag| flag.replacen("=DATA", &format!("={}", self.data), 1)).collect()
    }

    fn datastore(&self) -> Vec<String> {
        let endpoint = self.options.last("datastore-endpoint").unwrap_or_default();
        if endpoint.starts_with("http") {
            let files = ["cafile", "certfile", "keyfile"].into_iter().filter_map(|name| {
                Some(format!("etcd-{name}={}", self.options.last(&format!("datastore-{name}"))?))
            });
            files.collect()
        } else if self.host.has(&format!("{}/server/db/etcd", self.data)) && endpoint.is_empty() {
            self.expand(OWN_ETCD)
        } else {
            vec!["etcd-servers=unix://kine.sock".to_owned()]
        }
    }

    fn api_server(&self) -> Vec<String> {
        let given = self.options.all(&["kube-apiserver-arg"]);
        let mut built_in = [self.expand(API_SERVER), self.datastore()].concat();
        for (file, flag) in [
            ("authentication-config=", "anonymous-auth=false"),
            ("authorization-config=", "authorization-mode=Node,RBAC"),
        ] {
            if !given.iter().any(|it| it.trim_start_matches('-').starts_with(file)) {
                built_in.push(flag.to_owned());
            }
        }
        if self.options.is_on("secrets-encryption") {
            let flag = "encryption-provider-config=DATA/server/cred/encryption-config.json";
            built_in.extend(self.expand(flag));
        }
        combine(built_in, &given)
    }

    fn kubelet(&self) -> Vec<String> {
        let mut given = self.options.all(&["kubelet-arg"]);
        let drop_ins = format!("{}/agent/etc/kubelet.conf.d", self.data);
        let mut built_in = self.expand(KUBELET);
        if self.host.has(&drop_ins) {
            // k3s copies the user's files there.
            given.retain(|flag| !flag.trim_start_matches('-').starts_with("config"));
            built_in.push(format!("config-dir={drop_ins}"));
        } else {
            built_in.extend(self.expand(OLDER_KUBELET));
        }
        combine(built_in, &given)
    }

    fn flags(&self, component: Component) -> Vec<String> {
        let plain = |built_in, names| combine(self.expand(built_in), &self.options.all(names));
        match component {
            Component::ApiServer => self.api_server(),
            Component::Controller => {
                plain(CONTROLLER, &["kube-controller-manager-arg", "kube-controller-arg"])
            }
            Component::Scheduler => plain(SCHEDULER, &["kube-scheduler-arg"]),
            Component::Etcd => vec![format!("--config-file={}/server/db/etcd/config", self.data)],
            Component::Kubelet => self.kubelet(),
            Component::Proxy => plain(PROXY, &["kube-proxy-arg"]),
        }
    }
}

pub fn read(host: &HostFiles, process: &Daemon) -> Found {
    let options = Options::read(host, process);
    let given = |name| options.as_ref().ok()?.last(name);
    let data = given("data-dir").or_else(|| given("d")).unwrap_or_else(|| DATA.to_owned());
    let is_server = role(process) == Some(Role::Server);
    let has_etcd = is_server && host.has(&format!("{data}/server/db/etcd"));
    let admin = [format!("{data}/server/cred/admin.kubeconfig")];
    let mut found = Found {
        pki: vec![format!("{data}/server/tls")],
        admin: admin.into_iter().chain(given("write-kubeconfig").or_else(|| given("o"))).collect(),
        cni: vec![format!("{data}/agent/etc/cni/net.d")],
        remark: Some(
            "their flags were worked out from k3s's arguments, configuration and known defaults"
                .to_owned(),
        ),
        ..Found::default()
    };
    for (component, runs, switches) in [
        (Component::ApiServer, is_server, &["disable-apiserver"][..]),
        (Component::Controller, is_server, &["disable-controller-manager"]),
        (Component::Scheduler, is_server, &["disable-scheduler"]),
        (Component::Etcd, has_etcd, &["disable-etcd"]),
        (Component::Kubelet, true, &["disable-agent"]),
        (Component::Proxy, true, &["disable-agent", "disable-kube-proxy"]),
    ] {
        let is_off = |options: &Options| switches.iter().any(|it| options.is_on(it));
        if runs && !options.as_ref().is_ok_and(is_off) {
            let daemon = options.as_ref().map_err(Clone::clone).map(|options| {
                found.flag_files.insert(component, options.files.clone());
                process.with_flags(K3s { host, options, data: &data }.flags(component))
            });
            found.components.insert(component, daemon);
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_given_flag_replaces_a_built_in_one_unless_it_adds_to_it() {
        let words = |line: &str| Vec::from_iter(line.split(' ').map(str::to_owned));
        let flags = combine(words("a=1 b=1 c=1 d=1"), &words("a=2 --b+=2 c-=2 e"));
        assert_eq!(flags.join(" "), "--c=2 --b=1 --c=1 --d=1 --a=2 --b=2 --e=true");
    }
}
