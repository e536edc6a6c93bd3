//! The packaged image on a node with a kubelet, installed as a user would install it.

use std::{fs, path::Path, process::Command};

use testbed::{KubeletNode, KubeletPod};

use super::*;
use crate::package::packages;

const POLICY: &str = "
apiVersion: fanward.io/v1alpha1
kind: FilePolicy
metadata: {name: web, namespace: shop}
spec:
  selector: {matchLabels: {app: web}}
  mode: protect
  rules:
    - {filter: /secrets/, behavior: block_access, applications: [/bin/cat], number: 17}
    - {filter: /tmp/, behavior: block_drift, number: 18}
";
const WEB: &[(&str, &str)] = &[("app", "web")];
const OURS: &str = "--selector=app.kubernetes.io/name=fanward";

/// With the sensor's image, and the namespace `shop`.
pub fn node() -> KubeletNode {
    let scratch = Scratch::new();
    let [_, image] = packages(&scratch);
    let node = KubeletNode::start();
    node.import(&image);
    node.cluster.add_namespace("shop", &[]);
    node
}

/// The only settings in which these sensors differ from a user's.
pub fn variables() -> Value {
    json!([
        // As in every test, so that a busy machine does not pass for a fault.
        {"name": "FANWARD_HOLD_TIMEOUT", "value": "60"},
        {"name": "FANWARD_STALL_TIMEOUT", "value": "600"},
        // The pod sees all of this machine, but other containers and daemons are not its business.
        {"name": "FANWARD_CGROUP_PREFIX", "value": testbed::cgroup_prefix()},
        {"name": "FANWARD_COMPLIANCE_INTERVAL", "value": "0"},
    ])
}

/// The names of the sensors' pods, also of those that are ending.
fn sensor_pods(cluster: &Cluster) -> Vec<String> {
    let pods = cluster.get("/api/v1/namespaces/fanward/pods")["items"].take();
    let pods = pods.as_array().unwrap().iter();
    pods.map(|pod| pod["metadata"]["name"].as_str().unwrap().to_owned()).collect()
}

/// Runs a subcommand in the sensor's pod.
#[track_caller]
fn ask(cluster: &Cluster, line: &str) -> String {
    let exec = ["-n", "fanward", "exec", "daemonset/fanward", "--", "fanward"];
    cluster.kubectl(&Vec::from_iter(exec.into_iter().chain(line.split(' '))))
}

#[track_caller]
pub fn wait_until_denied(pod: &KubeletPod<'_>, line: &str) {
    let failure = || Some(pod.exec(line)).filter(|output| output.code != Some(0));
    eventually_some(&format!("`{line}` fails"), failure).denied();
}

#[test]
fn the_chart_installs_guards_upgrades_without_an_escape_and_uninstalls() {
    let node = node();
    let cluster = &node.cluster;
    let web = node.pod("shop", "web-0", WEB, "sleep 600");

    cluster.apply(&fs::read_to_string(source("deploy/kubernetes/namespace.yaml")).unwrap());
    let notes = cluster.helm_chart(&["install", "--wait"], &json!({"extraEnv": variables()}));
    assert_has(&notes, "fanward is installed in the namespace fanward.");
    cluster.kubectl(&["-n", "fanward", "rollout", "status", "daemonset/fanward"]);
    let status: Value = ask(cluster, "status --json").parse().unwrap();
    assert_eq!(status["features"]["attribution"], "ebpf", "{status}");
    assert_eq!(status["degraded"], json!([]));

    cluster.apply(POLICY);
    cluster.kubectl(&["-n", "shop", "wait", "--for=condition=Accepted", "filepolicy/web"]);
    wait_until_denied(&web, "head /secrets/key");
    assert_eq!(web.exec("cat /secrets/key").ok(), "hunter2");
    web.exec("cp /bin/true /tmp/dropped").ok();
    web.exec("env /tmp/dropped").denied();
    for message in [
        "Container app: head (/usr/bin/head) was denied /secrets/key by rule 17 of FilePolicy shop/web.",
        "Container app: env (/usr/bin/env) was denied /tmp/dropped (exec) by rule 18 of FilePolicy shop/web.",
    ] {
        eventually(message, || {
            cluster.kubectl(&["-n", "shop", "describe", "pod", "web-0"]).contains(message)
        });
    }

    no_read_escapes_during_an_upgrade(&node);
    uninstalling_leaves_only_the_policies(cluster, &web);
}

fn no_read_escapes_during_an_upgrade(node: &KubeletNode) {
    let cluster = &node.cluster;
    // The loop is the container's first program, so this shows the start barrier too.
    let reader = node.pod("shop", "reader", WEB, "probe hammer /secrets/key /tmp/stop; sleep 600");
    let reported_reads = || -> u64 {
        let incidents = ask(cluster, "incidents --json -n 1000");
        let incidents = incidents.lines().map(|line| line.parse::<Value>().unwrap());
        let reads = incidents.filter(|it| it["proc_name"] == "probe" && it["action"] == "deny");
        reads.map(|it| it["count"].as_u64().unwrap()).sum()
    };
    eventually("the old sensor denies the loop", || reported_reads() > 0);

    let [old] = sensor_pods(cluster).try_into().unwrap();
    let values = json!({"extraEnv": variables(), "podAnnotations": {"release": "2"}});
    cluster.helm_chart(&["upgrade", "--wait"], &values);
    eventually("the old sensor has gone", || !sensor_pods(cluster).contains(&old));
    assert_eq!(sensor_pods(cluster).len(), 1);
    let before = reported_reads();
    eventually("the new sensor denies the loop", || reported_reads() > before);

    reader.exec("touch /tmp/stop").ok();
    let counts =
        eventually_some("the loop ends", || Some(reader.log()).filter(|it| !it.is_empty()));
    let (opened, denied) = counts.split_once(' ').unwrap();
    assert_eq!(opened, "0", "these reads have escaped, and {denied} were denied");
}

fn uninstalling_leaves_only_the_policies(cluster: &Cluster, web: &KubeletPod<'_>) {
    let ours = || {
        let kinds =
            "all,configmaps,serviceaccounts,roles,rolebindings,clusterroles,clusterrolebindings";
        cluster.kubectl(&["get", kinds, "--all-namespaces", OURS, "--output=name"])
    };
    let status: Value = ask(cluster, "status --json").parse().unwrap();
    let deciding = format!("/proc/{}", status["pid"]);
    let facts = fs::read_to_string(format!("{deciding}/status")).unwrap();
    let parent = facts.lines().find_map(|line| line.strip_prefix("PPid:\t")).unwrap();
    assert_has(&ours(), "daemonset.apps/fanward");
    web.exec("head /secrets/key").denied();

    cluster.helm(&["uninstall", "fanward", "--wait"]);
    eventually("its pod has gone", || sensor_pods(cluster).is_empty());
    assert_eq!(ours(), "");
    for process in [deciding, format!("/proc/{parent}")] {
        assert!(!Path::new(&process).exists(), "{process} is left");
    }
    // The pod never restarts, so this is the container that was guarded.
    assert_eq!(web.exec("head /secrets/key").ok(), "hunter2");
    web.exec("env /tmp/dropped").ok();
    let policies = cluster.kubectl(&["-n", "shop", "get", "filepolicies", "--output=name"]);
    assert_eq!(policies, "filepolicy.fanward.io/web");
}

#[test]
fn the_plain_manifests_install_a_sensor_that_follows_its_config_map() {
    let node = node();
    let cluster = &node.cluster;
    let scratch = Scratch::new();
    Command::new("cp").arg("-R").args([source("deploy/kubernetes"), scratch.path("")]).run().ok();
    let patch = json!({
        "apiVersion": "apps/v1",
        "kind": "DaemonSet",
        "metadata": {"name": "fanward", "namespace": "fanward"},
        "spec": {"template": {"spec": {"containers": [{"name": "fanward", "env": variables()}]}}},
    });
    let overlay = json!({"resources": ["kubernetes"], "patches": [{"patch": patch.to_string()}]});
    scratch.write("kustomization.yaml", overlay.to_string());
    let web = node.pod("shop", "web-0", WEB, "sleep 600");

    cluster.kubectl(&["apply", "-k", &scratch.arg("")]);
    cluster.kubectl(&["apply", "-f", &scratch.arg("kubernetes/resourcequota.yaml")]);
    cluster.kubectl(&["-n", "fanward", "rollout", "status", "daemonset/fanward"]);
    web.exec("head /secrets/key").ok();

    let files = json!({"data": {"web.yaml": protecting("namespace", "=", "shop", ONLY_CAT)}});
    cluster.merge_patch("/api/v1/namespaces/fanward/configmaps/fanward-policy", &files);
    wait_until_denied(&web, "head /secrets/key");
    assert_eq!(web.exec("cat /secrets/key").ok(), "hunter2");
    event(cluster, "web-0", "FileAccessDenied", 1);

    cluster.kubectl(&["delete", "-k", &scratch.arg("")]);
    assert_eq!(web.exec("head /secrets/key").ok(), "hunter2");
}
