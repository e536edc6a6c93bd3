//! What a new user does: apply a policy, see it accepted, be denied, and read why.

use std::collections::BTreeSet;

use jiff::{SignedDuration, Timestamp};
use rustix::process::Signal;
use testbed::Containerd;

use super::*;

const POLICY: &str = "
apiVersion: fanward.io/v1alpha1
kind: FilePolicy
metadata: {name: web, namespace: shop}
spec:
  selector: {matchLabels: {app: web}}
  mode: protect
  rules:
    - {filter: /secrets/, behavior: block_access, applications: [/bin/head], number: 17}
";

#[test]
fn a_file_policy_is_accepted_denies_a_pods_cat_and_explains_that_in_an_event() {
    let cluster = cluster();
    let node = ClusterNode::new(&cluster, FANWARD, "a");
    let sensor = node.launch().start();

    cluster.apply(POLICY);
    cluster.kubectl(&["-n", "shop", "wait", "--for=condition=Accepted", "filepolicy/web"]);
    let table = cluster.kubectl(&["-n", "shop", "get", "filepolicies"]);
    let rows: Vec<Vec<_>> = table.lines().map(|it| it.split_whitespace().collect()).collect();
    assert_eq!(rows[0], ["NAME", "MODE", "RULES", "ACCEPTED", "AGE", "MESSAGE"]);
    assert_eq!(rows[1][..4], ["web", "protect", "1", "True"]);
    assert_has(&cluster.kubectl(&["explain", "filepolicy.spec.rules.behavior"]), "block_write");
    let misspelt = cluster.try_apply(&POLICY.replace("applications", "aplications"));
    assert_has(&misspelt.stderr, "unknown field \"spec.rules[0].aplications\"");

    let began = Timestamp::now();
    let pod = node.pod(&cluster, "shop", "web-0", &[("app", "web")]);
    let web = App { id: pod.container("app", "cat /secrets/key; sleep 600"), pod };
    eventually("its first program is denied", || web.pod.log("app").contains("not permitted"));
    assert_eq!(web.exec("head /secrets/key").ok(), "hunter2");
    event(&cluster, "web-0", "FileAccessDenied", 1);
    assert_has(
        &cluster.kubectl(&["-n", "shop", "describe", "pod", "web-0"]),
        "Container app: cat (/bin/busybox) was denied /secrets/key by rule 17 of FilePolicy shop/web.",
    );
    (0..20).for_each(|_| web.exec("cat /secrets/key").denied());

    the_group_is_read_only(&sensor);
    the_commands_read_and_write_resources(&cluster, &sensor, &web);
    changed_labels_select_at_once(&cluster, &sensor, &web);

    let denials = event(&cluster, "web-0", "FileAccessDenied", 21);
    each_repeat_has_waited_ten_seconds(&cluster, &denials, began);
    let is_by_sensor = |it: &&testbed::Request| it.user == node.access.user();
    let requests = cluster.requests();
    let refused: Vec<_> =
        requests.iter().filter(is_by_sensor).filter(|it| it.code == 403).collect();
    assert!(refused.is_empty(), "the chart's roles are too few: {refused:?}");
    let watches = requests.iter().filter(is_by_sensor).filter(|it| it.verb == "watch");
    let watched = BTreeSet::from_iter(watches.map(|it| it.uri.split_once('?').unwrap().0));
    assert_eq!(watched, BTreeSet::from(WATCHED));
    assert_eq!(sensor.degraded("kubernetes"), "");
    drop(sensor);

    a_pod_that_its_engine_names_late_has_its_event(&cluster, &node);

    let _hasty = node.launch().flags(&["--hold-timeout=0.000001"]).start();
    let _late = App::start(node.pod(&cluster, "shop", "late-0", &[]));
    let unguarded = event(&cluster, "late-0", "ContainerUnguarded", 1);
    assert_has(unguarded["message"].as_str().unwrap(), "Container app: It runs unguarded: ");
}

#[track_caller]
fn each_repeat_has_waited_ten_seconds(cluster: &Cluster, event: &Value, began: Timestamp) {
    let times = eventually_some("the audit log has a repeat", || {
        let writes =
            cluster.requests().into_iter().filter(|it| it.name == event["metadata"]["name"]);
        let times = Vec::from_iter(writes.map(|it| it.received_at.parse::<Timestamp>().unwrap()));
        (times.len() > 1).then_some(times)
    });
    for (earlier_writes, time) in (0..).zip(&times) {
        let earliest = began + SignedDuration::from_secs(10 * earlier_writes);
        assert!(*time >= earliest, "{began}: {times:?}");
    }
}

/// The sensor waits for a second engine that is stopped, and cannot reach the pod's own at first.
fn a_pod_that_its_engine_names_late_has_its_event(cluster: &Cluster, node: &ClusterNode) {
    let launch = node.launch();
    let scratch = launch.scratch();
    let hung = Containerd::start(&Scratch::new());
    let late_socket = scratch.path("late.sock");
    let [first, second] = [&hung.socket(), &late_socket].map(|it| socket_flag(it));
    let kubeconfig = format!("--kubeconfig={}", node.access.kubeconfig().display());
    let sensor = Launch::new(FANWARD, scratch)
        .flags(&["--kubernetes", "--node-name", &node.name, &kubeconfig])
        .flags(&[&first, &second, "--hold-timeout=1"])
        .start();
    hung.signal(Signal::STOP);
    let slow = App::start(node.pod(cluster, "shop", "slow-0", &[]));
    let unguarded = json!({"name": "Container.Unguarded", "workload_id": slow.id});
    assert_eq!(sensor.incident(&unguarded)["workload_pod"], Value::Null);

    std::os::unix::fs::symlink(node.containerd.socket(), late_socket).unwrap();
    hung.signal(Signal::CONT);
    assert_has(
        event(cluster, "slow-0", "ContainerUnguarded", 1)["message"].as_str().unwrap(),
        "Container app: It runs unguarded: its engine did not describe it within 1s.",
    );
    sensor.workload(&slow.id, "armed");
    sensor.flush();
    assert_eq!(sensor.count(&unguarded), 2);
}

fn the_group_is_read_only(sensor: &Sensor) {
    assert_eq!(sensor.get("/v1/status")["policy"]["store"], "kubernetes");
    let group = sensor.get("/v1/group/k8s:shop:web")["group"].take();
    assert_eq!(group["resource"], "FilePolicy shop/web");
    assert_eq!(group["cfg_type"], "ground");
    assert_eq!(group["members"][0]["pod_name"], "web-0");
    for reply in [
        sensor.configure("PATCH", "/v1/group/k8s:shop:web", json!({"profile_mode": "Discover"})),
        sensor.call("DELETE", "/v1/group/k8s:shop:web", &Value::Null),
        sensor.call(
            "POST",
            "/v1/policy/allow",
            &json!({"allow": [{"rule": 17, "applications": ["*"]}]}),
        ),
    ] {
        assert_eq!(reply.status, 400, "{reply:?}");
        assert_has(&reply.text, "change it with kubectl");
    }
    assert_has(&sensor.cli(&["verify", "--all"]).ok(), "17");
}

fn the_commands_read_and_write_resources(cluster: &Cluster, sensor: &Sensor, web: &App<'_>) {
    let scratch = sensor.launch.scratch();
    let listed = cluster.kubectl(&["get", "filepolicies", "--all-namespaces", "-o", "yaml"]);
    let checked = fanward(&["policy", "check"]).arg(scratch.write("listed.yaml", listed)).run();
    assert_has(&checked.ok(), "is valid: 1 group, 1 rule");

    assert_has(&sensor.cli(&["suggest"]).stderr, "run this with --kubernetes");
    cluster.apply(&sensor.cli(&["suggest", "--kubernetes"]).ok());
    assert_has(
        &condition(cluster, "shop/web"),
        "True ValidWithWarnings Warning: spec.rules[0].callers[0].application",
    );
    let question = ["explain", &web.id, "/secrets/key", "cat"];
    eventually("the suggestion holds", || sensor.cli(&question).code == Some(0));

    // What a node has stored moves into the cluster.
    let config = json!({"add_filters": [{"filter": "/data/", "behavior": "monitor_change"}]});
    sensor.configure("PATCH", "/v1/file_monitor/nv.web.shop", config).ok();
    web.exec("cat /secrets/key").ok();
    cluster.apply(&sensor.cli(&["policy", "export", "--kubernetes"]).ok());
    assert_has(&condition(cluster, "nv.web.shop"), "False Conflict");
    sensor.configure("PATCH", "/v1/group/containers", json!({"comment": "unrelated"})).ok();
    let config = json!({"delete_filters": [{"filter": "/data/"}]});
    sensor.configure("PATCH", "/v1/file_monitor/nv.web.shop", config).ok();
    eventually("it fits now", || condition(cluster, "nv.web.shop").contains("True Valid"));
    web.wait_for_group(sensor, "k8s:nv.web.shop", true);
    web.exec("touch /data/new").ok();
    event(cluster, "web-0", "FileChanged", 1);
}

fn changed_labels_select_at_once(cluster: &Cluster, sensor: &Sensor, web: &App<'_>) {
    cluster.kubectl(&["-n", "shop", "label", "--overwrite", "pod", "web-0", "app=other"]);
    web.wait_for_group(sensor, "k8s:shop:web", false);
    web.exec("tac /secrets/key").ok();

    let criteria = json!([{"key": "ns:team", "op": "=", "value": "a"}]);
    let rules = [block("/secrets/", &[])];
    accept(cluster, "team-a", json!({"criteria": criteria, "mode": "monitor", "rules": rules}));
    web.wait_for_group(sensor, "k8s:team-a", true);
    web.exec("tac /secrets/key").ok();
    let violation = event(cluster, "web-0", "FileAccessViolation", 1);
    assert_has(violation["message"].as_str().unwrap(), "of ClusterFilePolicy team-a would deny");
    cluster.kubectl(&["label", "--overwrite", "namespace", "shop", "team=b"]);
    web.wait_for_group(sensor, "k8s:team-a", false);
}
