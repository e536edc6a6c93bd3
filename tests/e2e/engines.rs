//! Every engine, whenever it starts.

use testbed::{Containerd, Podman};

use crate::node::*;

const ONLY_TAC: &str = "{filter: /secrets/key, behavior: block_access, applications: [/bin/tac]}";

fn sensor_of(scratch: &Scratch, socket: &std::path::Path, text: &str) -> Sensor {
    Launch::new(FANWARD, scratch)
        .policy(text)
        .flags(&["--runtime-socket", &socket.to_string_lossy()])
        .start()
}

#[test]
fn pods_are_guarded_and_named_and_kube_system_is_only_monitored() {
    let scratch = Scratch::new();
    let containerd = Containerd::start(&scratch);
    containerd.import("k8s.io", &Image::debian());
    let text = format!(
        "{{version: 1, groups: [{{name: front, mode: protect, criteria: [{{key: tier, op: '=', value: front}}], rules: [{ONLY_TAC}]}}]}}"
    );
    let sensor = sensor_of(&scratch, &containerd.socket(), &text);
    let script = "cat /secrets/key; tac /secrets/key; exec sleep 600";

    let shop = containerd.pod("web-7c5ddbdf54-x2x9p", "shop", &[("tier", "front")]);
    let web = shop.container("nginx", script);
    eventually("it has read", || shop.log("nginx").contains("hunter2"));
    assert!(shop.log("nginx").contains("cat: /secrets/key: Operation not permitted"));
    sensor.incident(&json!({
        "action": "deny", "group": "front", "workload_id": web, "workload_name": "nginx", "workload_image": Containerd::IMAGE,
        "workload_domain": "shop", "workload_pod": "web-7c5ddbdf54-x2x9p", "workload_service": "web.shop",
    }));

    let system = containerd.pod("dns-0", "kube-system", &[("tier", "front")]);
    let dns = system.container("dns", script);
    sensor.incident(
        &json!({"action": "violate", "mode": "monitor", "workload_id": dns, "proc_name": "cat"}),
    );
    assert_eq!(names(&sensor), json!(["dns", "nginx"]), "a sandbox is no workload");
    assert_eq!(sensor.get("/v1/workload/nginx")["workload"]["service_group"], "nv.web.shop");

    let naming = "criteria: [{key: namespace, op: '=', value: kube-system}, ";
    sensor.reload(&text.replace("criteria: [", naming));
    system.exec(&dns, "cat /secrets/key").denied();
    sensor.reload(&text);
    system.exec(&dns, "cat /secrets/key").ok();
    sensor.reload(&text.replace("version: 1", "version: 1, system_namespaces: []"));
    system.exec(&dns, "cat /secrets/key").denied();

    // A resource of NeuVector's selects by NeuVector's names, and ours stay as they are.
    let resource = |selector: &str, filter: &str| {
        format!(
            "---\n{{kind: NvClusterSecurityRule, spec: {{target: {{policymode: Protect, selector: {selector}}},
              file: [{{filter: {filter}, behavior: block_access}}]}}}}\n"
        )
    };
    let by_name =
        "{name: g, criteria: [{key: container, op: '=', value: k8s_api_api-0_shop_api-0_3}]}";
    let by_service = "{name: nv.my-api.shop}";
    sensor.reload(&(resource(by_name, "/secrets/key") + &resource(by_service, "/data/config")));
    let pod = containerd.pod("api-0", "shop", &[("io.neuvector.service.name", "my_api")]);
    let api = pod.restarted_container("api", 3, "exec sleep 600");
    pod.exec(&api, "cat /secrets/key").denied();
    pod.exec(&api, "cat /data/config").denied();
    shop.exec(&web, "cat /secrets/key /data/config").ok();
    let listed = &sensor.get("/v1/workload/api")["workload"];
    assert_eq!(listed["service_group"], "nv.my_api.shop");
    assert_eq!(listed["groups"], json!(["containers", "g", "nv.my-api.shop", "nv.my_api.shop"]));
}

#[test]
fn ctr_containers_are_guarded() {
    let scratch = Scratch::new();
    let containerd = Containerd::start(&scratch);
    let namespace = scratch.name();
    containerd.import(&namespace, &Image::busybox());
    let sensor = sensor_of(&scratch, &containerd.socket(), &policy("protect", &[ONLY_TAC]));
    let run = |program| {
        containerd
            .ctr(&namespace)
            .args(["run", "--rm", Containerd::IMAGE, "plain", program, "/secrets/key"])
            .run()
    };
    (0..5).for_each(|_| run("cat").denied());
    assert_eq!(run("tac").ok(), "hunter2");
    sensor.incident(&json!({"workload_id": "plain", "workload_service": "test", "proc_cmd": "cat /secrets/key"}));
}

#[test]
fn podman_containers_are_guarded_and_conmon_is_no_workload() {
    let scratch = Scratch::new();
    let podman = Podman::start(&scratch, &Image::busybox());
    let text = format!(
        "{{version: 1, groups: [{{name: front, mode: protect, criteria: [{{key: tier, op: '=', value: front}}], rules: [{ONLY_TAC}]}}]}}"
    );
    let sensor = sensor_of(&scratch, &podman.socket(), &text);
    (0..3).for_each(|_| {
        podman.run(&["--rm", "--label=tier=front", "app", "cat", "/secrets/key"]).denied()
    });
    let id =
        podman.run(&["--detach", "--name=web", "--label=tier=front", "app", "sleep", "600"]).ok();
    assert_eq!(podman.command().args(["exec", "web", "tac", "/secrets/key"]).run().ok(), "hunter2");
    podman.command().args(["exec", "web", "cat", "/secrets/key"]).run().denied();
    sensor.incident(&json!({"workload_id": id, "workload_name": "web", "workload_image": "localhost/app:latest"}));
    eventually("only web is listed", || names(&sensor) == json!(["web"]));
}

#[test]
fn an_engine_that_starts_or_restarts_after_the_sensor_is_picked_up() {
    let scratch = Scratch::new();
    let mut sensor = Launch::new(FANWARD, &scratch).policy(&policy("protect", &[ONLY_TAC])).start();
    eventually("the missing engine is noted", || {
        sensor.degraded("runtime").contains("does not answer")
    });
    let mut docker = Docker::start(&scratch);
    docker.import("app", &Image::busybox());
    docker.run(&["app", "cat", "/secrets/key"]).denied();

    let app = docker.container("app", &["--name=survivor"]);
    docker.restart(|| ());
    app.exec("cat /secrets/key").denied();
    docker.run(&["app", "cat", "/secrets/key"]).denied();

    docker.restart(|| {
        sensor.stop();
        sensor = sensor.launch.start();
    });
    eventually("the survivor is armed", || {
        sensor.metric(r#"fanward_containers{mode="protect",state="armed"}"#) == 1
    });
    app.exec("cat /secrets/key").denied();
    assert_eq!(sensor.degraded("runtime"), "");
}

#[test]
fn neither_a_moved_tag_nor_kubernetes_labels_take_a_container_out_of_its_group() {
    let text = format!(
        "{{version: 1, groups: [{{name: g, mode: protect, criteria: [{{key: image, op: '=', value: app}}], rules: [{ONLY_TAC}]}}]}}"
    );
    let node = Node::with(&Image::busybox(), |launch| launch.policy(&text));
    let labels = ["docker.type=podsandbox", "pod.name=x", "pod.namespace=kube-system"]
        .map(|label| format!("--label=io.kubernetes.{label}"));
    node.docker
        .run(&[&labels[0], &labels[1], &labels[2], "--name=old", "app", "cat", "/secrets/key"])
        .denied();
    node.docker.import("app", &Image::busybox().file("/new", ""));
    node.docker.command().args(["start", "--attach", "old"]).run().denied();
}

#[test]
fn a_container_that_dockerd_restarts_before_it_serves_is_armed_first() {
    let mut node =
        Node::with(&Image::busybox(), |launch| launch.policy(&policy("protect", &[ONLY_TAC])));
    let script = "cat /secrets/key >> /out/log 2>&1; exec sleep 600";
    node.docker
        .run(&[
            "--detach",
            "--restart=always",
            "--name=always",
            &node.volume("out", "/out"),
            "app",
            "sh",
            "-c",
            script,
        ])
        .ok();
    let log = || std::fs::read_to_string(node.scratch.path("out/log")).unwrap_or_default();
    eventually("its first run", || log().lines().count() == 1);
    let pid =
        node.docker.command().args(["inspect", "--format={{.State.Pid}}", "always"]).run().ok();
    node.docker.restart(|| {
        drop(std::process::Command::new("sh").args(["-c", "kill -KILL $0", &pid]).run().ok())
    });
    eventually("its second run", || log().lines().count() == 2);
    assert_eq!(log().matches("Operation not permitted").count(), 2, "{}", log());
    assert_eq!(node.sensor.metric(r#"fanward_armings_total{outcome="before_start"}"#), 2);
}
