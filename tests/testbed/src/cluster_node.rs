//! A node of a [`Cluster`] that has no kubelet: a containerd of its own, and the chart's service
//! account for its sensor. A test can start many, and cut each one's link to the API server.

use std::path::PathBuf;

use serde_json::json;

use crate::{Access, Cluster, Containerd, Image, Launch, Pod, Scratch};

/// The chart's namespace, and the name of its service account.
const FANWARD: &str = "fanward";

/// Installs the chart. Its DaemonSet starts nothing, as the cluster has no controller.
pub fn install_chart(cluster: &Cluster) {
    cluster.helm_chart(&["install", "--create-namespace"], &json!({}));
    cluster.wait_for_definitions();
}

pub struct ClusterNode {
    pub name: String,
    pub access: Access,
    pub containerd: Containerd,
    launch: Launch,
}

impl ClusterNode {
    pub fn new(cluster: &Cluster, binary: impl Into<PathBuf>, name: &str) -> Self {
        let scratch = Scratch::new();
        let containerd = Containerd::start(&scratch);
        containerd.import("k8s.io", &Image::busybox());
        let socket = format!("--runtime-socket={}", containerd.socket().display());
        let access = cluster.access(name, FANWARD, FANWARD);
        let kubeconfig = format!("--kubeconfig={}", access.kubeconfig().display());
        let flags = ["--kubernetes", "--node-name", name, &socket, &kubeconfig];
        let launch = Launch::new(binary, &scratch).flags(&flags);
        Self { name: name.to_owned(), access, containerd, launch }
    }

    /// For a sensor with `--kubernetes`.
    pub fn launch(&self) -> Launch {
        self.launch.clone()
    }

    /// Does the scheduler's and the kubelet's part: makes a Pod object, and starts its sandbox.
    pub fn pod(
        &self,
        cluster: &Cluster,
        namespace: &str,
        name: &str,
        labels: &[(&str, &str)],
    ) -> Pod<'_> {
        let uid = cluster.add_pod(namespace, name, &self.name, labels);
        self.containerd.pod_with_uid(name, namespace, &uid, labels)
    }
}
