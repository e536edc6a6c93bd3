//! Any node answers for the compliance checks of any other.

use super::*;

#[test]
fn a_benchmark_runs_on_the_named_node_and_is_read_from_any_under_the_fleets_profile() {
    let scratch = Scratch::new();
    let etcd = EtcdCluster::start(&scratch, 1, None);
    let sensor = |name| lone_sensor(&["--node-name", name, "--etcd", &etcd.urls[0]]);
    let host = scratch.directory("host").display().to_string();
    let asker = sensor("a");
    let reader = sensor("b/c");
    let flags = ["--node-name=c", "--etcd", &etcd.urls[0], "--host-root", &host];
    let named = Node::with(&Image::busybox(), |launch| launch.flags(&flags));
    let waiver = json!({"test_number": "D.2.14", "reason": "we know"});
    asker.configure("PATCH", "/v1/compliance/profile/default", json!({"waivers": [waiver]})).ok();
    eventually("all are listed", || {
        column(&asker.get("/v1/host")["hosts"], "id") == json!(["a", "b/c", "c"])
    });
    assert_eq!(asker.get("/v1/host/b%2Fc")["host"]["id"], "b/c");
    assert_eq!(asker.call("GET", "/v1/host/d", &Value::Null).json()["code"], 7);

    for (bench, checks) in [("docker", 85), ("kubernetes", 131)] {
        let path = format!("/v1/bench/host/c/{bench}");
        asker.call("POST", &path, &Value::Null).ok();
        let report = eventually_some("the report", || {
            let reply = reader.call("GET", &path, &Value::Null);
            (reply.json()["code"] != 16).then(|| reply.ok())
        });
        assert!(
            report["items"].as_array().unwrap().len() == checks
                && report == named.sensor.get(&path)
        );
        assert_eq!(asker.get("/v1/status")["compliance"][bench]["state"], "idle");
    }
    let whole = reader.get("/v1/host/c/compliance");
    assert!(
        whole["items"].as_array().unwrap().iter().any(|item| item["waived"] == "we know"),
        "{whole}"
    );
    assert_eq!(asker.call("POST", "/v1/bench/host/b/docker", &Value::Null).status, 404);
}

#[test]
fn any_node_answers_for_any_container_and_assets_cover_the_fleet() {
    let scratch = Scratch::new();
    let etcd = EtcdCluster::start(&scratch, 1, None);
    let reader = lone_sensor(&["--node-name=reader", "--etcd", &etcd.urls[0]]);
    let mut nodes = ["a", "b"].map(|name| member(name, &etcd.urls));
    let apps = nodes.each_ref().map(Node::container);
    let assets = || reader.get("/v1/compliance/asset");
    let failing = |check: &str| {
        let all = assets()["compliances"].take();
        let found = all.as_array().unwrap().iter().find(|it| it["name"] == check);
        found.map_or(json!([]), |it| it["workloads"].clone())
    };
    eventually("none has been checked", || {
        assets()["summary"]["unchecked_nodes"] == json!(["a", "b", "reader"])
    });
    for name in ["a", "b"] {
        reader.call("POST", &format!("/v1/bench/host/{name}/docker"), &Value::Null).ok();
    }
    let both = json!(BTreeSet::from_iter(apps.iter().map(|app| &app.id)));
    eventually("both fail a check", || failing("D.5.13") == both);
    assert_eq!(assets()["summary"]["unchecked_nodes"], json!(["reader"]));
    let path = |at: usize| format!("/v1/workload/{}/compliance?tag=PCI", &apps[at].id[..12]);
    for (at, node) in nodes.iter().enumerate() {
        let report = reader.get(&path(at));
        assert_eq!(report["items"][0]["workload_id"], apps[at].id);
        assert_eq!(report, node.sensor.get(&path(at)));
    }

    let waiver = json!({"test_number": "D.5.13", "reason": "we know"});
    reader.configure("PATCH", "/v1/compliance/profile/default", json!({"waivers": [waiver]})).ok();
    eventually("the waiver holds for all", || failing("D.5.13") == json!([]));
    nodes[0].sensor.stop();
    apps[1].docker("kill");
    eventually("the container has ended", || names(&nodes[1].sensor) == json!([]));
    reader.call("POST", "/v1/bench/host/b/docker", &Value::Null).ok();
    eventually("both are gone", || {
        [0, 1].iter().all(|at| reader.call("GET", &path(*at), &Value::Null).status == 404)
            && assets()["workloads"] == json!({})
    });
}
