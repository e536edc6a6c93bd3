//! The files that the checks of modes and owners are about. One that has to exist and is not found is an error.

use std::path::Path;

use super::{installation::Installation, manifests};
use crate::{
    check::{NoReading, Probed, Reading},
    host::{
        files::{Fallback, HostFiles},
        units,
    },
    probe::{Component, Pki},
};

const USUAL_PKI: &str = "/etc/kubernetes/pki";
const USUAL_ADMIN: [&str; 2] = ["/etc/kubernetes/admin.conf", "/etc/kubernetes/super-admin.conf"];
const USUAL_CNI: [&str; 2] = ["/etc/cni/net.d", "/var/lib/cni/networks"];
/// The API server's flags that name files of the PKI.
const PKI_FLAGS: [&str; 4] =
    ["client-ca-file", "tls-cert-file", "tls-private-key-file", "service-account-key-file"];
const KEY_FLAGS: [&str; 5] = [
    "tls-private-key-file",
    "kubelet-client-key",
    "etcd-keyfile",
    "service-account-signing-key-file",
    "proxy-client-key-file",
];

pub struct Places<'a> {
    pub host: &'a HostFiles,
    pub installation: &'a Installation,
}

fn not_found(what: &str, places: impl IntoIterator<Item: AsRef<str>>) -> NoReading {
    let places: Vec<_> = places.into_iter().map(|it| it.as_ref().to_owned()).collect();
    NoReading::Error(format!("{what} cannot be found; fanward looked for {}", places.join(", ")))
}

fn lacking(reason: &Option<String>) -> Option<NoReading> {
    reason.clone().map(NoReading::NotApplicable)
}

impl Places<'_> {
    /// The files of the unit that has started a component, if one has.
    fn own_unit(&self, component: Component) -> Option<Reading> {
        units::of_daemon(self.host, self.installation.daemon(self.host, component).ok()?)
    }

    /// What a component is started from.
    pub fn manifest(&self, component: Component) -> Probed {
        let Installation { found, distribution, static_pods, .. } = self.installation;
        let name = component.process_name();
        self.installation.daemon(self.host, component)?;
        let flag_files = found.flag_files.get(&component);
        let files = flag_files
            .cloned()
            .map_or_else(|| manifests::of(self.host, static_pods, component), Ok)?;
        if !files.is_empty() {
            return Ok(Reading::of("the manifest", files));
        }
        self.own_unit(component).ok_or_else(|| {
            let embedded =
                flag_files.map(|_| format!("{} runs {name} with no manifest", distribution.name));
            let places = static_pods.iter().map(String::as_str).chain(manifests::USUAL);
            lacking(&embedded)
                .or(lacking(&distribution.lacks.manifests))
                .unwrap_or_else(|| not_found(&format!("the manifest of {name}"), places))
        })
    }

    pub fn kubelet_unit(&self) -> Probed {
        let distribution = &self.installation.distribution;
        let names = || distribution.units.iter().map(String::as_str).chain(["kubelet.service"]);
        let mut usual = names().map(|name| units::files(self.host, name));
        let unit = self.own_unit(Component::Kubelet);
        unit.or_else(|| usual.find(|files| self.host.has_any(files))).ok_or_else(|| {
            let has_systemd = ["/etc/systemd", "/run/systemd"].iter().any(|it| self.host.has(it));
            let no_systemd = (!has_systemd).then(|| "this node has no systemd".to_owned());
            lacking(&distribution.lacks.unit)
                .or(lacking(&no_systemd))
                .unwrap_or_else(|| not_found("the kubelet's unit", names()))
        })
    }

    /// The directories of the API server's certificates and keys, and the usual one.
    fn pki_directories(&self) -> Vec<String> {
        let mut directories = self.installation.found.pki.clone();
        directories.push(USUAL_PKI.to_owned());
        if let Ok(server) = self.installation.daemon(self.host, Component::ApiServer) {
            for file in PKI_FLAGS.iter().filter_map(|flag| server.last(flag)) {
                // A directory such as /etc contains more than the PKI.
                let directory = Path::new(&file).parent().filter(|it| it.iter().count() > 2);
                if let Some(directory) = directory.and_then(Path::to_str) {
                    self.host.add_fallback(directory, Fallback::Daemon(server.clone()));
                    directories.push(directory.to_owned());
                }
            }
        }
        directories.sort();
        directories.dedup_by(|later, earlier| Path::new(later).starts_with(earlier));
        directories
    }

    pub fn pki(&self, part: Pki) -> Probed {
        let directories = self.pki_directories();
        let suffix = (part != Pki::All).then_some("");
        let mut files = match self.host.tree(&Reading::of("", &directories), suffix) {
            Err(NoReading::NotApplicable(_)) => Reading::default(),
            found => found?,
        };
        // The server's own keys count wherever they are, and whatever they are called.
        let server = self.installation.daemon(self.host, Component::ApiServer).ok();
        let named = server.iter().flat_map(|it| KEY_FLAGS.iter().filter_map(|flag| it.last(flag)));
        let named: Vec<_> = named.filter(|path| self.host.has(path)).collect();
        let is_key = |path: &String| {
            named.contains(path) || path.ends_with(".key") || path.ends_with("key.pem")
        };
        files.values.retain(|(_, path)| !named.contains(path));
        files.values.extend(named.iter().map(|path| (String::new(), path.clone())));
        files.values.retain(|(_, path)| match part {
            Pki::All => true,
            Pki::Keys => is_key(path),
            Pki::Certificates => {
                path.ends_with(".crt") || (path.ends_with(".pem") && !is_key(path))
            }
        });
        if files.values.is_empty() {
            return Err(not_found("such a file of the PKI", directories));
        }
        Ok(files)
    }

    pub fn admin_kubeconfig(&self) -> Probed {
        let Installation { found, distribution, .. } = self.installation;
        let known = found.admin.iter().chain(&distribution.admin).map(String::as_str);
        let mut places: Vec<_> = known.chain(USUAL_ADMIN).map(str::to_owned).collect();
        // RKE2 and k0s keep theirs with the PKI, wherever their data directory is.
        for directory in self.pki_directories() {
            let beside = Path::new(&directory).with_file_name("cred/admin.kubeconfig");
            let near = [beside.display().to_string(), format!("{directory}/admin.conf")];
            places.extend(near.into_iter().filter(|path| self.host.has(path)));
        }
        places.sort();
        places.dedup();
        let files = Reading::of("the administrator's kubeconfig", &places);
        if self.host.has_any(&files) {
            return Ok(files);
        }
        Err(lacking(&distribution.lacks.admin).unwrap_or_else(|| not_found(&files.what, places)))
    }

    pub fn cni_files(&self) -> Probed {
        let Installation { found, distribution, .. } = self.installation;
        let known = found.cni.iter().chain(&distribution.cni).map(String::as_str);
        let mut places: Vec<_> = known.chain(USUAL_CNI).collect();
        places.dedup();
        match self.host.tree(&Reading::of("", &places), Some("")) {
            Err(NoReading::NotApplicable(_))
                if found.components.contains_key(&Component::Kubelet) =>
            {
                Err(not_found("a CNI file", places))
            }
            files => files,
        }
    }
}
