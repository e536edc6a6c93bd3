//! A node of a [`Cluster`]: a containerd of its own, and the chart's service account for its sensor.

use std::path::PathBuf;

use serde_json::Value;

use crate::{Access, Chart, Cluster, Containerd, Image, Launch, Pod, Scratch};

/// The chart's namespace, and the name of its service account.
const FANWARD: &str = "fanward";

/// Applies all that the chart renders for this server's version, with these values.
pub fn install_chart(cluster: &Cluster, values: Value) {
    cluster.add_namespace(FANWARD, &[]);
    let version = cluster.version();
    let chart = Chart::new().kube_version(version.trim_start_matches('v')).values(values);
    cluster.apply(&chart.render().expect("the chart renders"));
}

pub struct ClusterNode {
    pub name: String,
    pub access: Access,
    pub containerd: Containerd,
    /// For a sensor with `--kubernetes`, which has no credentials yet.
    pub bare_launch: Launch,
}

impl ClusterNode {
    pub fn new(cluster: &Cluster, binary: impl Into<PathBuf>, name: &str) -> Self {
        let scratch = Scratch::new();
        let containerd = Containerd::start(&scratch);
        containerd.import("k8s.io", &Image::busybox());
        let socket = format!("--runtime-socket={}", containerd.socket().display());
        Self {
            name: name.to_owned(),
            access: cluster.access(name, FANWARD, FANWARD),
            containerd,
            bare_launch: Launch::new(binary, &scratch).flags(&[
                "--kubernetes",
                "--node-name",
                name,
                &socket,
            ]),
        }
    }

    /// With `--kubeconfig`.
    pub fn launch(&self) -> Launch {
        let kubeconfig = self.access.kubeconfig().to_string_lossy();
        self.bare_launch.clone().flags(&["--kubeconfig", &kubeconfig])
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
