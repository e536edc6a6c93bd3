//! Where the OCI runtimes' binaries are.

use std::path::{Path, PathBuf};

use sensor_kernel::node_files::NodeFiles;

const NAMES: [&str; 5] = ["runc", "crun", "youki", "crio-runc", "crio-crun"];
const DIRECTORIES: [&str; 11] = [
    "/usr/local/sbin",
    "/usr/local/bin",
    "/usr/sbin",
    "/usr/bin",
    "/sbin",
    "/bin",
    "/usr/libexec/crio",
    "/var/lib/k0s/bin",
    "/var/lib/rancher/rke2/bin",
    "/snap/microk8s/current/bin",
    "/snap/docker/current/bin",
];
/// Each release of k3s or RKE2 unpacks a `bin` into a new directory under one of these. The pods from
/// before an upgrade go on using the old one.
const RELEASES: [&str; 2] = ["/var/lib/rancher/k3s/data", "/var/lib/rancher/rke2/data"];

#[derive(Clone)]
pub struct RuntimeBinaries {
    /// If there are none, the usual places are searched.
    pub named: Vec<PathBuf>,
    pub node: NodeFiles,
}

impl RuntimeBinaries {
    /// Those that exist now.
    pub fn find(&self) -> Vec<PathBuf> {
        let mut paths = self.named.clone();
        if paths.is_empty() {
            let releases = RELEASES.iter().flat_map(|top| {
                self.node
                    .names_in(top)
                    .into_iter()
                    .map(move |it| Path::new(top).join(it).join("bin"))
            });
            for directory in DIRECTORIES.iter().map(PathBuf::from).chain(releases) {
                if self.node.locate(&directory).exists() {
                    paths.extend(NAMES.map(|name| self.node.locate(directory.join(name))));
                }
            }
        }
        paths.retain(|path| path.is_file());
        paths
    }
}
