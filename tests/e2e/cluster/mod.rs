//! Sensors under the chart's service account, against a real API server with RBAC.
//!
//! `cargo xtask test --cluster` runs these. A server takes seconds to start, so each test walks
//! through several steps.

mod learning;
mod manual;
mod outages;
mod real_node;
mod tenants;
mod whole_way;

use testbed::{Cluster, ClusterNode, Output, Pod, install_chart};

use crate::node::*;

const API: &str = "/apis/fanward.io/v1alpha1";
/// The collections that each sensor watches.
const WATCHED: [&str; 6] = [
    "/api/v1/namespaces",
    "/api/v1/pods",
    "/apis/coordination.k8s.io/v1/namespaces/fanward/leases",
    "/apis/fanward.io/v1alpha1/clusterfilepolicies",
    "/apis/fanward.io/v1alpha1/filepolicies",
    "/apis/fanward.io/v1alpha1/learnedprofiles",
];

/// With the chart installed, and the namespaces `shop` and `bank`.
fn cluster() -> Cluster {
    let cluster = Cluster::start();
    install_chart(&cluster);
    cluster.add_namespace("shop", &[("team", "a")]);
    cluster.add_namespace("bank", &[]);
    cluster
}

/// The collection of the policy `NAMESPACE/NAME`, or of the cluster's `NAME`, and its name.
fn place(policy: &str) -> (String, &str) {
    match policy.split_once('/') {
        Some((namespace, name)) => (format!("{API}/namespaces/{namespace}/filepolicies"), name),
        None => (format!("{API}/clusterfilepolicies"), policy),
    }
}

fn path_of(policy: &str) -> String {
    let (collection, name) = place(policy);
    format!("{collection}/{name}")
}

/// Makes a policy, or changes the given keys of its spec.
fn write(cluster: &Cluster, policy: &str, spec: Value) {
    let (collection, name) = place(policy);
    if cluster.request("GET", &path_of(policy), "", "").0 == 200 {
        cluster.merge_patch(&path_of(policy), &json!({"spec": spec}));
    } else {
        let kind = if policy.contains('/') { "FilePolicy" } else { "ClusterFilePolicy" };
        let metadata = json!({"name": name});
        let object = json!({"apiVersion": "fanward.io/v1alpha1", "kind": kind, "metadata": metadata, "spec": spec});
        cluster.create(&collection, &object);
    }
}

/// Waits until the status is about the latest generation. Gives the condition in one line.
#[track_caller]
fn condition(cluster: &Cluster, policy: &str) -> String {
    let status = eventually_some(&format!("the status of {policy}"), || {
        let mut object = cluster.get(&path_of(policy));
        let is_current = object["status"]["observedGeneration"] == object["metadata"]["generation"];
        is_current.then(|| object["status"].take())
    });
    let parts = ["type", "status", "reason", "message"];
    parts.map(|key| status["conditions"][0][key].as_str().unwrap()).join(" ")
}

#[track_caller]
fn accept(cluster: &Cluster, policy: &str, spec: Value) {
    write(cluster, policy, spec);
    assert_has(&condition(cluster, policy), "Accepted True");
}

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no `{part}` in:\n{text}");
}

fn block(filter: &str, applications: &[&str]) -> Value {
    json!({"filter": filter, "behavior": "block_access", "applications": applications})
}

/// Waits for an Event of this reason and count on a pod of `shop`.
#[track_caller]
fn event(cluster: &Cluster, pod: &str, reason: &str, count: u64) -> Value {
    let query = format!("fieldSelector=involvedObject.name={pod},reason={reason}");
    eventually_some(&format!("{count} of {reason} on {pod}"), || {
        let events = cluster.get(&format!("/api/v1/namespaces/shop/events?{query}"));
        events["items"].as_array()?.iter().find(|event| event["count"] == count).cloned()
    })
}

/// A pod with one running container.
struct App<'a> {
    pod: Pod<'a>,
    id: String,
}

impl<'a> App<'a> {
    fn start(pod: Pod<'a>) -> Self {
        Self { id: pod.container("app", "sleep 600"), pod }
    }

    fn exec(&self, line: &str) -> Output {
        self.pod.exec(&self.id, line)
    }

    fn is_denied(&self, line: &str) -> bool {
        let output = self.exec(line);
        let is_denied = output.code != Some(0);
        if is_denied {
            output.denied();
        }
        is_denied
    }

    /// Waits until its sensor has the rules of this group in force for it, or no longer has.
    #[track_caller]
    fn wait_for_group(&self, sensor: &Sensor, group: &str, is_member: bool) {
        eventually(&format!("a member of {group}: {is_member}"), || {
            let groups = sensor.workload(&self.id, "armed")["groups"].take();
            groups.as_array().unwrap().contains(&json!(group)) == is_member
        });
    }
}

#[test]
fn a_sensor_without_usable_credentials_says_so_and_does_not_start() {
    let scratch = Scratch::new();
    let broken = scratch.write("broken", "users: [{name: a, user: {token: hunter2, as-groups: 3}}");
    let broken = format!("--kubeconfig={}", broken.display());
    for (flags, expected) in [
        (&[][..], "outside a pod, give --kubeconfig"),
        (&["--kubeconfig=/no/such/file"], "cannot use /no/such/file"),
        (&[&broken], "cannot use"),
        (&["--etcd=http://127.0.0.1:1"], "leave out --etcd"),
    ] {
        let launch = Launch::new(FANWARD, &scratch).flags(&["--kubernetes"]).flags(flags);
        let output = launch.command().env_remove("KUBERNETES_SERVICE_HOST").run();
        assert_eq!(output.code, Some(2), "{output:?}");
        assert_has(&output.stderr, expected);
        assert!(!output.stderr.contains("hunter2"), "{output:?}");
    }
}
