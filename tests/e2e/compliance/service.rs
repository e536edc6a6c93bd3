use super::*;

/// Waits for the run that is scheduled, and gives its report.
pub fn bench(sensor: &Sensor, name: &str) -> Items {
    let report = || {
        Some(sensor.call("GET", &format!("/v1/bench/host/self/{name}"), &Value::Null))
            .filter(|reply| reply.json()["code"] != 16)
    };
    Items::of(&eventually_some("the run ends", report).ok())
}

#[test]
fn checks_run_at_start_for_new_containers_and_on_a_schedule_and_a_regression_is_an_incident() {
    let mut host = FakeHost::new();
    host.file("/c", "readOnlyPort: 0", 0o600);
    host.run("kubelet --config=/c");
    let mut node = Node::with(&Image::debian(), |launch| {
        launch.flags(&["--host-root", &host.root(), "--compliance-interval=3600", "--node-name=n1"])
    });
    bench(&node.sensor, "kubernetes").expect(&[("K.4.2.4", "PASS", "")]);
    bench(&node.sensor, "docker").expect(&[("D.2.4", "WARN", "iptables")]);

    let app = node.docker.container("app", &["--name=web"]);
    let report = || {
        Some(Items::of(&node.sensor.get("/v1/workload/web/compliance")))
            .filter(|items| !items.0.is_empty())
    };
    eventually_some("the container is checked", report)
        .expect(&[("D.5.13", "WARN", ""), ("D.4.10", "PASS", "")]);
    let whole = Items::of(&node.sensor.get("/v1/host/n1/compliance"));
    assert_eq!(whole.0.len(), 85 + 131);
    for (path, start, kind) in [
        ("host/n1/compliance?format=html&tag=GDPR", "<!DOCTYPE html>", "D.3.17"),
        ("workload/web/compliance?format=csv&tag=PCI", "test_number,", "D.5.13"),
    ] {
        let text = node.sensor.call("GET", &format!("/v1/{path}"), &Value::Null).text;
        assert!(text.trim_start().starts_with(start) && text.contains(kind), "{text}");
        assert!(!text.contains("D.2.4") && !text.contains("D.5.11"), "{text}");
    }
    let failing = whole.only("category", "kubernetes").at("WARN").len() as u64;
    assert_eq!(
        node.sensor.metric(r#"fanward_compliance_checks{category="kubernetes",level="WARN"}"#),
        failing
    );
    let assets = node.sensor.get("/v1/compliance/asset");
    let asset = |id: &str| {
        assets["compliances"]
            .as_array()
            .unwrap()
            .iter()
            .find(|check| check["name"] == id)
            .unwrap()
            .clone()
    };
    assert_eq!(
        [&asset("D.5.13")["workloads"], &asset("D.2.4")["nodes"]],
        [&json!([app.id]), &json!(["n1"])]
    );
    let audits = node.sensor.get("/v1/log/audit").to_string();
    assert!(
        audits.contains("Compliance.Container.Violation") && audits.contains("D.2.4 "),
        "{audits}"
    );
    // NeuVector's client asks for pages until one is short.
    let page = |query: &str| node.sensor.get(&format!("/v1/log/audit?{query}"))["audits"].take();
    let all = page("f_since=0").as_array().unwrap().clone();
    assert_eq!(all.len(), 2, "the host's and the container's: {all:#?}");
    for start in 0..=all.len() {
        let expected = Vec::from_iter(all.get(start));
        assert_eq!(page(&format!("start={start}&limit=1")), json!(expected));
    }
    let newest = all[0]["reported_timestamp"].as_i64().unwrap();
    assert_eq!(page(&format!("f_since={}", newest + 1)), json!([]));
    assert_eq!(page("f_workload_name=web")[0]["workload_id"], app.id);

    // The report from before the restart is what the change is noticed against.
    node.sensor.stop();
    assert_eq!(node.sensor.count(&json!({})), 0);
    host.file("/c", "readOnlyPort: 10255", 0o600);
    node.sensor = Launch::new(FANWARD, &node.scratch)
        .flags(&["--host-root", &host.root(), "--compliance-interval=1"])
        .start();
    node.sensor.incident(&json!({"name": "Compliance.Host.Violation", "test_number": "K.4.2.4"}));
    host.set("/c", 0o644, 0);
    node.sensor.incident(&json!({"name": "Compliance.Host.Violation", "test_number": "K.4.1.9"}));
    assert_eq!(
        (node.sensor.metric("fanward_compliance_regressions_total"), node.sensor.count(&json!({}))),
        (2, 2)
    );
}

#[test]
fn a_run_is_asked_for_and_goes_through_its_states() {
    let host = FakeHost::new();
    let launch = Launch::new(FANWARD, &host.scratch).flags(&["--host-root", &host.root()]);
    let mut sensor = launch.start();
    let state =
        |sensor: &Sensor| sensor.get("/v1/status")["compliance"]["kubernetes"]["state"].clone();
    let code = |sensor: &Sensor, method| {
        sensor.call(method, "/v1/bench/host/self/kubernetes", &Value::Null).json()["code"].clone()
    };
    assert_eq!((state(&sensor), code(&sensor, "GET")), (json!("idle"), json!(9)));
    assert_eq!(bench(&sensor, "kubernetes").at("INFO").len(), 131);
    assert_eq!(state(&sensor), "not_supported");
    assert_eq!(sensor.call("POST", "/v1/bench/host/other/docker", &Value::Null).status, 404);

    let scripts = json!({"add": {"scripts": [{"name": "a", "script": "true"}]}});
    let custom = sensor.configure("PATCH", "/v1/custom_check/nodes", scripts);
    assert_eq!((custom.status, &custom.json()["code"]), (403, &json!(25)), "they are off");

    // A benchmark whose one check waits for a file.
    let started = host.scratch.path("started");
    let go = host.scratch.arg("go");
    host.scratch.write("cfg/config.yaml", "{}");
    let audit =
        format!("touch {}; until [ -e {go} ]; do sleep 0.05; done; echo a", started.display());
    let node = host.scratch.write("cfg/b/node.yaml", json!({"groups": [{"checks": [{"id": "1", "text": "t", "audit": audit, "tests": {"test_items": [{"flag": "a"}]}}]}]}).to_string());
    sensor.stop();
    let sensor =
        launch.flags(&["--benchmark-dir", &host.scratch.arg("cfg"), "--benchmark=b"]).start();
    assert_eq!(bench(&sensor, "kubernetes").0.len(), 131, "the report persists");
    code(&sensor, "POST");
    eventually("it runs", || started.exists());
    assert_eq!((state(&sensor), code(&sensor, "GET")), (json!("running"), json!(16)));
    code(&sensor, "POST");
    assert_eq!(state(&sensor), "scheduled");
    host.scratch.write("go", "");
    bench(&sensor, "kubernetes").expect(&[("K.1", "PASS", "")]);
    assert_eq!(state(&sensor), "finished");
    fs::write(node, "groups: [").unwrap();
    code(&sensor, "POST");
    eventually("it fails", || state(&sensor) == "failed");
    assert_eq!(code(&sensor, "GET"), 23);
}

#[test]
fn a_profile_defines_regulations_and_waives_checks() {
    let mut host = FakeHost::new();
    host.run("kubelet");
    let profile = json!({
        "regulations": {"ACME": ["K.4.2.1", "K.4.2.7"]},
        "entries": [{"test_number": "K.4.2.2", "tags": ["GDPR"]}],
        "waivers": [{"test_number": "K.4.2.1", "reason": "behind a firewall"}],
    });
    let file = format!(
        "--compliance-profile={}",
        host.scratch.write("profile.yaml", profile.to_string()).display()
    );
    let assert_applied = |acme: Items, pci: Items| {
        assert_eq!(acme.0.len(), 2);
        acme.expect(&[("K.4.2.1", "INFO", "waived: behind a firewall"), ("K.4.2.7", "PASS", "")]);
        assert!(pci.at("WARN").contains("K.4.2.4") && !pci.at("WARN").contains("K.4.2.2"));
    };
    assert_applied(host.check(&[&file, "--tag=ACME"]), host.check(&[&file, "--tag=pci"]));
    let unknown = fanward(&["compliance", "--image=/none", "--tag=PCY"]).run();
    assert!(unknown.code == Some(2) && unknown.stderr.contains("GDPR, HIPAA"), "{unknown:?}");

    let mut sensor =
        Launch::new(FANWARD, &host.scratch).flags(&["--host-root", &host.root()]).start();
    let patch = |path: &str, config: Value| {
        sensor.call("PATCH", &format!("/v1/compliance/profile/{path}"), &json!({"config": config}))
    };
    patch("default", profile).ok();
    patch("default/entry/D.2.2", json!({"test_number": "D.2.2", "tags": ["PCI"]})).ok();
    assert!(
        patch("default", json!({"waivers": [{"test_number": "D.2.2", "reason": " "}]}))
            .text
            .contains("needs a reason")
    );
    assert!(
        patch("default", json!({"entries": [{"test_number": "D.9.9"}]}))
            .text
            .contains("no check `D.9.9`")
    );
    sensor.call("DELETE", "/v1/compliance/profile/default/entry/D.2.2", &Value::Null).ok();
    sensor.stop();

    let sensor = sensor.launch.start();
    sensor.call("POST", "/v1/bench/host/self/kubernetes", &Value::Null).ok();
    assert_applied(bench(&sensor, "kubernetes?tag=ACME"), bench(&sensor, "kubernetes?tag=PCI"));
    assert_eq!(
        sensor.get("/v1/compliance/profile")["profiles"][0]["entries"].as_array().unwrap().len(),
        1
    );
    assert_eq!(sensor.get("/v1/compliance/available_filter")["available_filter"][0], "ACME");
    assert_eq!(
        sensor.get("/v1/list/compliance")["list"]["compliance"].as_array().unwrap().len(),
        117 + 131 + 5
    );
}
