//! A whole cluster of one real node: controllers, a scheduler, and a kubelet on containerd.

use std::{fs, path::Path, thread};

use serde_json::json;

use super::{Cluster, label_map, root::NODE_ADDRESS, server::SIGNING_KEY};
use crate::{Containerd, Daemon, Image, Output, Run as _, eventually};

const POD_RANGE: &str = "10.98.0.0/24";

/// The node has [`Image::debian`] as [`Containerd::IMAGE`], and can pull no other image.
pub struct KubeletNode {
    /// Dropping this kills the daemons and the pods.
    pub cluster: Cluster,
    daemons: Vec<(&'static str, Daemon)>,
}

/// A running pod with one container, `app`.
pub struct KubeletPod<'a> {
    cluster: &'a Cluster,
    namespace: String,
    name: String,
}

impl KubeletNode {
    /// The node is ready when this returns.
    pub fn start() -> Self {
        let mut node = Self { cluster: Cluster::start(), daemons: Vec::new() };
        node.start_containerd();
        node.start_control_plane();
        node.import(&Image::debian().archive(Containerd::IMAGE));
        node.start_kubelet();
        node
    }

    fn start_daemon(&mut self, program: &'static str, flags: &[String]) -> &mut Daemon {
        let log = self.cluster.scratch.path(&format!("{program}.log"));
        let daemon = Daemon::start(self.cluster.server.root.command(program).args(flags), &log);
        &mut self.daemons.push_mut((program, daemon)).1
    }

    fn kubeconfig_flag(&self) -> String {
        format!("--kubeconfig={}", self.cluster.kubeconfig.path.display())
    }

    /// Its socket and its runc are in their usual places, where the sensor looks for them.
    fn start_containerd(&mut self) {
        let scratch = self.cluster.scratch.clone();
        let bridge = json!({
            "type": "bridge",
            "bridge": "cni0",
            "isDefaultGateway": true,
            "ipam": {"type": "host-local", "subnet": POD_RANGE},
        });
        let network = json!({"cniVersion": "1.0.0", "name": "pods", "plugins": [bridge]});
        scratch.write("cni/pods.conflist", network.to_string());
        let cri = Containerd::cri_settings("/usr/lib/cni", &scratch.arg("cni"));
        let config = format!("version = 2\n{cri}");
        let flag = format!("--config={}", scratch.write("containerd.toml", config).display());
        let log = scratch.path("containerd.log");
        self.start_daemon("containerd", &[flag]).until("containerd answers", || {
            fs::read_to_string(&log).is_ok_and(|log| log.contains("successfully booted"))
        });
    }

    fn start_control_plane(&mut self) {
        let common =
            [self.kubeconfig_flag(), "--leader-elect=false".into(), "--secure-port=0".into()];
        let keys = [
            format!("--root-ca-file={}", self.cluster.server.certificates.ca),
            format!("--service-account-private-key-file={}", self.cluster.scratch.arg(SIGNING_KEY)),
        ];
        self.start_daemon("kube-controller-manager", &[&common[..], &keys].concat());
        self.start_daemon("kube-scheduler", &common);
    }

    fn start_kubelet(&mut self) {
        let scratch = &self.cluster.scratch;
        // A kubelet kills the processes of each pod under its cgroup root that it does not know. So
        // it has a root of its own, which no other test's pods are in.
        let cgroup_root = format!("/{}", scratch.name());
        let mut findmnt = self.cluster.server.root.command("findmnt");
        findmnt.args(["--list", "--noheadings", "--output=TARGET", "--types=cgroup,cgroup2"]);
        for hierarchy in findmnt.run().ok().lines() {
            let mut mkdir = self.cluster.server.root.command("mkdir");
            mkdir.args(["--parents", &format!("{hierarchy}{cgroup_root}")]).run().ok();
        }
        let config = json!({
            "apiVersion": "kubelet.config.k8s.io/v1beta1",
            "kind": "KubeletConfiguration",
            "containerRuntimeEndpoint": "unix:///run/containerd/containerd.sock",
            "cgroupDriver": "cgroupfs",
            "cgroupRoot": cgroup_root,
            "failSwapOn": false,
            "makeIPTablesUtilChains": false,
            "resolvConf": "",
            // An image that was removed could not be pulled again.
            "imageGCHighThresholdPercent": 100,
            // In place of the default thresholds, which count inodes. The scratch reports none.
            "evictionHard": {"memory.available": "0%"},
            // How soon a changed ConfigMap reaches a pod.
            "syncFrequency": "5s",
            // Nothing but this cluster can reach the kubelet.
            "authentication": {"anonymous": {"enabled": true}, "webhook": {"enabled": false}},
            "authorization": {"mode": "AlwaysAllow"},
        });
        let flags = [
            format!("--config={}", scratch.write("kubelet.json", config.to_string()).display()),
            format!("--node-ip={NODE_ADDRESS}"),
            self.kubeconfig_flag(),
        ];
        self.start_daemon("kubelet", &flags);
        let (_, kubelet) = self.daemons.last_mut().expect("the kubelet");
        // A new node has a taint, which the controller manager removes once the node is ready.
        kubelet.until("the node is ready", || {
            let (status, node) = self.cluster.request("GET", "/api/v1/nodes/node", "", "");
            status == 200 && node["spec"]["taints"].is_null()
        });
    }

    /// Loads an image from its archive.
    pub fn import(&self, archive: &Path) {
        let mut ctr = self.cluster.server.root.command("ctr");
        ctr.args(["--namespace=k8s.io", "images", "import"]);
        ctr.arg(self.cluster.scratch.take_in(archive)).run().ok();
    }

    /// Makes a pod that runs a shell script once, and waits until the script has started.
    #[track_caller]
    pub fn pod(
        &self,
        namespace: &str,
        name: &str,
        labels: &[(&str, &str)],
        script: &str,
    ) -> KubeletPod<'_> {
        let container =
            json!({"name": "app", "image": Containerd::IMAGE, "command": ["sh", "-c", script]});
        let pod = json!({
            "metadata": {"name": name, "labels": label_map(labels)},
            "spec": {"containers": [container], "restartPolicy": "Never"},
        });
        let pods = format!("/api/v1/namespaces/{namespace}/pods");
        self.cluster.create(&pods, &pod);
        eventually(&format!("the pod {name} runs"), || {
            self.cluster.get(&format!("{pods}/{name}"))["status"]["phase"] == "Running"
        });
        KubeletPod {
            cluster: &self.cluster,
            namespace: namespace.to_owned(),
            name: name.to_owned(),
        }
    }
}

impl Drop for KubeletNode {
    fn drop(&mut self) {
        if !thread::panicking() {
            return;
        }
        for (program, daemon) in &self.daemons {
            let log = daemon.log();
            let lines = Vec::from_iter(log.lines());
            eprintln!("--- {program}\n{}", lines[lines.len().saturating_sub(15)..].join("\n"));
        }
        for line in [
            "get pods,events --all-namespaces",
            "logs --namespace=fanward --selector=app.kubernetes.io/name=fanward --prefix --tail=30",
        ] {
            let output = self.cluster.try_kubectl(&Vec::from_iter(line.split(' ')));
            eprintln!("--- kubectl {line}\n{}{}", output.stdout, output.stderr);
        }
    }
}

impl KubeletPod<'_> {
    /// Runs `kubectl exec`. The line is split at spaces.
    pub fn exec(&self, line: &str) -> Output {
        let exec = ["exec", "--namespace", &self.namespace, &self.name, "--"];
        self.cluster.try_kubectl(&Vec::from_iter(exec.into_iter().chain(line.split(' '))))
    }

    /// What the script has printed so far.
    #[track_caller]
    pub fn log(&self) -> String {
        self.cluster.kubectl(&["logs", "--namespace", &self.namespace, &self.name])
    }
}
