//! A real Kubernetes API server on its own etcd, with RBAC and an audit log.
//!
//! Both run in a network namespace that has no route out, and relays lead into it. Unless the
//! cluster belongs to a [`KubeletNode`], it has no kubelet and no controller: a Pod object starts
//! nothing, nothing is garbage-collected, and a deleted namespace stays in the phase `Terminating`.

mod access;
mod audit;
mod client;
mod kubeconfig;
mod kubelet;
mod root;
mod server;

use std::{fs, io::Read, process::Command, sync::Arc};

use serde_json::{Value, json};

pub(crate) use self::root::programs;
pub use self::{
    access::Access,
    audit::Request,
    kubelet::{KubeletNode, KubeletPod},
};
use self::{access::Token, client::Client, kubeconfig::Kubeconfig, server::Server};
use crate::{
    Containerd, Output, Run as _, Scratch, eventually, helm::chart_directory, relay::Relay,
};

const JSON: &str = "application/json";
/// Longer than any test or benchmark runs.
const TOKEN_SECONDS: u32 = 7 * 24 * 3600;

/// Its methods act as the user `admin`, who may do everything. Its servers end when it is dropped,
/// or when the thread that started them ends.
pub struct Cluster {
    client: Client,
    kubeconfig: Kubeconfig,
    relay: Relay,
    server: Server,
    scratch: Scratch,
}

fn label_map(labels: &[(&str, &str)]) -> Value {
    labels.iter().copied().collect()
}

#[track_caller]
fn text(value: &Value) -> String {
    value.as_str().expect("a string").to_owned()
}

/// The status that a token gets from the server's check of its own readiness.
fn probe(client: &Client, token: &str) -> Option<u16> {
    client.send(token, "GET", audit::PROBE_PATH, "", "").ok().map(|(status, _)| status)
}

impl Cluster {
    pub fn start() -> Self {
        let scratch = Scratch::new();
        let server = Server::prepare(&scratch);
        let entrance = Arc::clone(&server.entrance);
        let relay = Relay::start(move || entrance.connect(), None);
        let ca_file = &server.certificates.ca;
        let client = Client::new(relay.address(), ca_file);
        let kubeconfig =
            Kubeconfig::write(&scratch.path("admin"), server::ADDRESS, ca_file, "default");
        kubeconfig.set_token(&server.admin_token);
        let mut cluster = Self { client, kubeconfig, relay, server, scratch };
        cluster.start_server();
        cluster
    }

    fn start_server(&mut self) {
        self.client = Client::new(self.relay.address(), &self.server.certificates.ca);
        let token = self.server.admin_token.clone();
        self.server.start(|| probe(&self.client, &token) == Some(200));
    }

    /// Kills the API server and starts it again. The objects and tokens stay, but every resource
    /// version from before has expired: a watch that resumes from one gets 410 Gone.
    pub fn restart_server(&mut self) {
        self.server.kill();
        self.server.forget_history();
        self.start_server();
    }

    pub fn back_up(&self) {
        self.server.back_up_etcd();
    }

    /// Goes back to the backup, with its resource versions, and starts the API server again.
    pub fn restore(&mut self) {
        self.server.kill();
        self.server.restore_etcd();
        self.start_server();
    }

    /// What kubectl prints. It must succeed.
    #[track_caller]
    pub fn kubectl(&self, arguments: &[&str]) -> String {
        self.try_kubectl(arguments).ok()
    }

    pub fn try_kubectl(&self, arguments: &[&str]) -> Output {
        self.kubeconfig.kubectl(&self.server.entrance.network, arguments)
    }

    /// A program of this machine, in the cluster's network and with the kubeconfig of `admin`.
    pub fn client_command(&self, path: &str) -> Command {
        self.kubeconfig.client(&self.server.entrance.network, path)
    }

    /// What Helm prints, for the namespace `fanward`. It must succeed.
    #[track_caller]
    pub fn helm(&self, arguments: &[&str]) -> String {
        let mut helm = self.kubeconfig.client(&self.server.entrance.network, "helm");
        helm.arg("--namespace=fanward").args(arguments).run().ok()
    }

    /// Runs `helm install` or `helm upgrade` of the chart, with these values.
    #[track_caller]
    pub fn helm_chart(&self, arguments: &[&str], values: &Value) -> String {
        let values = self.scratch.write("values.json", values.to_string());
        let chart = chart_directory();
        let release = ["fanward", &chart.to_string_lossy(), "--values", &values.to_string_lossy()];
        self.helm(&[arguments, &release].concat())
    }

    /// Waits until the chart's custom resources are served.
    #[track_caller]
    pub fn wait_for_definitions(&self) {
        for plural in ["filepolicies", "clusterfilepolicies", "learnedprofiles"] {
            let path = format!("/apis/fanward.io/v1alpha1/{plural}");
            eventually(&path, || self.request("GET", &path, "", "").0 == 200);
        }
    }

    /// Runs `kubectl apply`. It must succeed.
    #[track_caller]
    pub fn apply(&self, yaml: &str) {
        self.try_apply(yaml).ok();
    }

    pub fn try_apply(&self, yaml: &str) -> Output {
        let file = tempfile::NamedTempFile::new_in(self.scratch.path("")).expect("a file");
        fs::write(&file, yaml).expect("a manifest");
        self.try_kubectl(&["apply", "--filename", &file.path().to_string_lossy()])
    }

    /// Gives the status and the reply. A reply that is not one JSON value comes as a string. An
    /// empty `body` is not sent.
    #[track_caller]
    pub fn request(
        &self,
        method: &str,
        path: &str,
        content_type: &str,
        body: &str,
    ) -> (u16, Value) {
        match self.client.send(&self.server.admin_token, method, path, content_type, body) {
            Ok(reply) => reply,
            Err(error) => panic!("{method} {path} has got no reply: {error}"),
        }
    }

    #[track_caller]
    fn succeed(&self, method: &str, path: &str, content_type: &str, body: &str) -> Value {
        let (status, reply) = self.request(method, path, content_type, body);
        assert!((200..300).contains(&status), "{method} {path} has got {status}: {reply:#}");
        reply
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.succeed("GET", path, "", "")
    }

    /// Opens a watch on a connection of its own. `uri` has the whole query.
    #[track_caller]
    pub fn watch(&self, uri: &str) -> impl Read + Send + use<> {
        self.client.stream(&self.server.admin_token, uri).expect("a watch")
    }

    /// `path` is that of the collection. Gives the object as it is stored.
    #[track_caller]
    pub fn create(&self, path: &str, object: &Value) -> Value {
        self.succeed("POST", path, JSON, &object.to_string())
    }

    #[track_caller]
    pub fn merge_patch(&self, path: &str, patch: &Value) -> Value {
        self.succeed("PATCH", path, "application/merge-patch+json", &patch.to_string())
    }

    /// With no grace period, because a pod would wait for a kubelet to confirm its end.
    #[track_caller]
    pub fn delete(&self, path: &str) {
        self.succeed("DELETE", path, JSON, r#"{"gracePeriodSeconds": 0}"#);
    }

    #[track_caller]
    fn create_if_missing(&self, path: &str, name: &str) {
        let object = json!({"metadata": {"name": name}});
        let (status, reply) = self.request("POST", path, JSON, &object.to_string());
        assert!(matches!(status, 201 | 409), "POST {path} has got {status}: {reply:#}");
    }

    /// With the service account `default`, without which the server refuses pods.
    #[track_caller]
    pub fn add_namespace(&self, name: &str, labels: &[(&str, &str)]) {
        let namespace = json!({"metadata": {"name": name, "labels": label_map(labels)}});
        self.create("/api/v1/namespaces", &namespace);
        self.create_if_missing(&format!("/api/v1/namespaces/{name}/serviceaccounts"), "default");
    }

    /// Makes a Pod object with one container, `app`, and gives its uid. To run the pod, pass the
    /// uid to [`Containerd::pod_with_uid`].
    #[track_caller]
    pub fn add_pod(
        &self,
        namespace: &str,
        name: &str,
        node_name: &str,
        labels: &[(&str, &str)],
    ) -> String {
        let pod = json!({
            "metadata": {"name": name, "labels": label_map(labels)},
            "spec": {
                "nodeName": node_name,
                "containers": [{"name": "app", "image": Containerd::IMAGE}],
            },
        });
        text(&self.create(&format!("/api/v1/namespaces/{namespace}/pods"), &pod)["metadata"]["uid"])
    }

    /// A way in for one client, with a port and a token of its own. `name` must be new in this
    /// cluster. The service account is made, with no rights, if the namespace lacks it.
    #[track_caller]
    pub fn access(&self, name: &str, namespace: &str, service_account: &str) -> Access {
        let accounts = format!("/api/v1/namespaces/{namespace}/serviceaccounts");
        self.create_if_missing(&accounts, service_account);
        let token = self.issue_token(namespace, service_account);
        Access::new(&self.scratch, &self.server, name, namespace, service_account, token)
    }

    fn issue_token(&self, namespace: &str, service_account: &str) -> Token {
        let base = format!("/api/v1/namespaces/{namespace}");
        let secret = json!({"metadata": {"generateName": "token-"}});
        let secret = text(&self.create(&format!("{base}/secrets"), &secret)["metadata"]["name"]);
        let request = json!({"spec": {
            "expirationSeconds": TOKEN_SECONDS,
            "boundObjectRef": {"apiVersion": "v1", "kind": "Secret", "name": secret},
        }});
        let reply =
            self.create(&format!("{base}/serviceaccounts/{service_account}/token"), &request);
        Token { text: text(&reply["status"]["token"]), secret }
    }

    /// Writes a new token to the token file, waits until the old one gets 401, and closes the open
    /// connections. This takes up to 10 seconds, for which the server remembers a good token.
    pub fn rotate_token(&self, access: &Access) {
        let namespace = &access.namespace;
        let old = access.replace_token(self.issue_token(namespace, &access.service_account));
        self.delete(&format!("/api/v1/namespaces/{namespace}/secrets/{}", old.secret));
        eventually("the old token is refused", || probe(&self.client, &old.text) == Some(401));
        access.cut_connections();
    }

    /// Every request so far, in the order of the answers, except those that the server makes to
    /// itself. A watch is listed once it has begun. A request may be listed a moment after its
    /// client has the reply.
    pub fn requests(&self) -> Vec<Request> {
        audit::requests(&self.scratch)
    }
}
