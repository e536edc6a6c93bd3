//! Pods, made through CRI as the kubelet makes them. Debian packages no client, so curl carries
//! the calls, which shares no code with the sensor's own.

use std::{fs, path::PathBuf, process::Command};

use crate::{
    Containerd, Output, Run as _, eventually,
    protobuf::{Message, with},
};

/// The node's network, which needs no CNI, and a pid namespace for each container.
fn namespaces() -> Message {
    Message::default().number(1, 2).number(2, 1)
}

#[expect(clippy::multiple_inherent_impl, reason = "these calls are its CRI plug-in's")]
impl Containerd {
    /// Gives the id that the reply begins with, if it has one.
    fn cri(&self, method: &str, request: &Message) -> Result<String, String> {
        let request = self.scratch.write("cri/request", request.framed());
        let reply = self.scratch.write("cri/reply", "");
        let headers = (Command::new("curl").args([
            "-sS",
            "--noproxy",
            "*",
            "--http2-prior-knowledge",
            "--dump-header",
            "-",
        ]))
        .args(["-H", "content-type: application/grpc", "-H", "te: trailers", "--unix-socket"])
        .arg(self.socket())
        .args(["--data-binary", &format!("@{}", request.display()), "--output"])
        .arg(&reply)
        .arg(format!("http://localhost/runtime.v1.RuntimeService/{method}"))
        .run();
        let reply = fs::read(reply).unwrap_or_default();
        let id = String::from_utf8_lossy(reply.get(7..).unwrap_or_default()).into_owned();
        if headers.stdout.contains("grpc-status: 0") {
            Ok(id)
        } else {
            Err(format!("{method}: {headers:?}"))
        }
    }

    /// Starts a pod's sandbox. [`Self::IMAGE`] must be imported into `k8s.io`.
    pub fn pod(&self, name: &str, namespace: &str, labels: &[(&str, &str)]) -> Pod<'_> {
        self.run_sandbox(name, namespace, name, labels, None)
    }

    /// The same, for a Pod object with this uid. The sandbox and its containers get the labels by
    /// which a kubelet names the pod.
    pub fn pod_with_uid(
        &self,
        name: &str,
        namespace: &str,
        uid: &str,
        labels: &[(&str, &str)],
    ) -> Pod<'_> {
        let kubelet_labels = [
            ("io.kubernetes.pod.name", name),
            ("io.kubernetes.pod.namespace", namespace),
            ("io.kubernetes.pod.uid", uid),
        ];
        self.run_sandbox(name, namespace, uid, labels, Some(&kubelet_labels))
    }

    fn run_sandbox(
        &self,
        name: &str,
        namespace: &str,
        uid: &str,
        labels: &[(&str, &str)],
        kubelet_labels: Option<&[(&str, &str)]>,
    ) -> Pod<'_> {
        eventually("CRI is ready", || self.cri("ListPodSandbox", &Message::default()).is_ok());
        let linux = with(1, format!("/{}/kubepods/pod{uid}", self.scratch.name()))
            .bytes(2, with(1, namespaces()));
        let metadata = with(1, name).bytes(2, uid).bytes(3, namespace);
        let logs = self.scratch.directory(&format!("cri/{namespace}_{name}_{uid}"));
        let config = with(1, metadata)
            .bytes(3, logs.display().to_string())
            .map(6, labels)
            .map(6, kubelet_labels.unwrap_or_default())
            .bytes(8, linux);
        let id = self.cri("RunPodSandbox", &with(1, &config)).expect("a sandbox");
        let container_labels = kubelet_labels.map(|labels| Message::default().map(9, labels));
        Pod { containerd: self, id, config, logs, container_labels }
    }
}

pub struct Pod<'a> {
    containerd: &'a Containerd,
    id: String,
    config: Message,
    logs: PathBuf,
    /// The start of each container's settings, if the containers get a kubelet's labels.
    container_labels: Option<Message>,
}

impl Pod<'_> {
    /// Starts a container, and gives its id.
    pub fn container(&self, name: &str, script: &str) -> String {
        self.container_of(Containerd::IMAGE, name, script)
    }

    pub fn container_of(&self, image: &str, name: &str, script: &str) -> String {
        self.start(image, name, 0, script)
    }

    /// Starts a container as the kubelet does after so many earlier runs.
    pub fn restarted_container(&self, name: &str, attempt: usize, script: &str) -> String {
        self.start(Containerd::IMAGE, name, attempt, script)
    }

    fn start(&self, image: &str, name: &str, attempt: usize, script: &str) -> String {
        let labels = match self.container_labels.clone() {
            Some(labels) => labels.map(9, &[("io.kubernetes.container.name", name)]),
            None => Message::default(),
        };
        let config = labels
            .bytes(1, with(1, name).number(2, attempt))
            .bytes(2, with(1, image))
            .bytes(3, "sh")
            .bytes(3, "-c")
            .bytes(3, script)
            .bytes(11, format!("{name}.log"))
            .bytes(15, with(2, with(3, namespaces())));
        let request = with(1, &self.id).bytes(2, config).bytes(3, &self.config);
        let id = self.containerd.cri("CreateContainer", &request).expect("a container");
        self.containerd.cri("StartContainer", &with(1, &id)).expect("a start");
        id
    }

    /// What a container has printed.
    pub fn log(&self, name: &str) -> String {
        fs::read_to_string(self.logs.join(format!("{name}.log")))
            .unwrap_or_else(|error| panic!("the pod has no log of `{name}`: {error}"))
    }

    pub fn exec(&self, container: &str, line: &str) -> Output {
        let mut ctr = self.containerd.ctr("k8s.io");
        ctr.args(["tasks", "exec", "--exec-id=test", container]).args(line.split(' ')).run()
    }
}

impl Drop for Pod<'_> {
    fn drop(&mut self) {
        for method in ["StopPodSandbox", "RemovePodSandbox"] {
            let _ = self.containerd.cri(method, &with(1, &self.id));
        }
    }
}
