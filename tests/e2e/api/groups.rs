//! Groups, services and their rules, written over the API.

use std::thread;

use rustix::process::Signal;

use crate::node::*;

fn block(filter: &str) -> Value {
    json!({"filter": filter, "behavior": "block_access", "applications": ["/bin/cat"]})
}

#[test]
fn each_write_is_in_force_when_it_is_answered_and_is_logged() {
    let node = Node::with(&Image::debian(), |launch| launch);
    let app = node.docker.container("app", &["--name=web", "--label=tier=front"]);
    let other = node.container();
    let sensor = &node.sensor;
    let tier = |value| json!([{"key": "tier", "op": "=", "value": value}]);
    sensor
        .configure(
            "POST",
            "/v1/group",
            json!({"name": "front", "criteria": tier("front"), "cfg_type": "user_created"}),
        )
        .ok();
    let mut rule = block("/secrets/");
    (rule["number"], rule["attack"]) = (json!(17), json!(["T1552"]));
    sensor.configure("PATCH", "/v1/file_monitor/front", json!({"add_filters": [rule]})).ok();
    sensor
        .configure(
            "PATCH",
            "/v1/service/config",
            json!({"services": ["app"], "profile_mode": "Protect"}),
        )
        .ok();
    app.exec("head /secrets/key").denied();
    other.exec("head /secrets/key").ok();

    let group = &sensor.get("/v1/group/front")["group"];
    assert_eq!(
        [&group["criteria"], &column(&group["members"], "name")],
        [&tier("front"), &json!(["web"])]
    );
    let service = &sensor.get("/v1/service")["services"][0];
    assert_eq!([&service["name"], &service["profile_mode"]], ["app", "Protect"]);
    assert_eq!(sensor.get("/v1/workload/web/file_profile")["profile"]["filters"][0]["number"], 17);
    assert_eq!(
        sensor.get("/v2/workload?f_name=web")["workloads"][0]["security"]["profile_mode"],
        "Protect"
    );
    assert_eq!(
        sensor.get("/v1/file_monitor_file?f_workload=web&f_protect=true&f_is_dir=false")["files"],
        json!([{"path": "/secrets/key", "is_dir": false, "protect": true}])
    );

    let update =
        json!({"filter": "/secrets/", "behavior": "block_access", "applications": ["/bin/tac"]});
    sensor.configure("PATCH", "/v1/file_monitor/front", json!({"update_filters": [update]})).ok();
    app.exec("cat /secrets/key").denied();
    sensor.incident(&json!({"proc_name": "cat", "rule_number": 17, "attack": ["T1552"]}));
    sensor
        .configure("PATCH", "/v1/group/front", json!({"name": "front", "criteria": tier("*")}))
        .ok();
    app.exec("head /secrets/key").denied();
    sensor.call("DELETE", "/v1/group/front", &Value::Null).ok();
    app.exec("head /secrets/key").ok();

    assert_eq!(sensor.call("DELETE", "/v1/group/nv.app", &Value::Null).json()["code"], 4);
    [app, other].iter().for_each(|container| container.docker("stop"));
    eventually("its service can go", || {
        sensor.call("DELETE", "/v1/group/nv.app", &Value::Null).status == 200
    });
    assert_eq!(sensor.get("/v1/service")["services"], json!([]));

    for change in [
        r#"mode: null -> "protect""#,
        r#"criteria -= {"key":"tier","op":"=","value":"front"}; criteria += {"key":"tier","op":"=","value":"*"}"#,
        r#"deleted a group group="front""#,
        r#"method=DELETE path="/v1/group/front" peer="127.0.0.1:"#,
    ] {
        eventually(change, || sensor.daemon.log().contains(change));
    }
}

#[test]
fn a_bad_write_has_neuvectors_code_and_changes_nothing() {
    let launch = Launch::new(FANWARD, &Scratch::new());
    let sensor = launch.policy("{version: 1, groups: [{name: nv.file, rules: [{filter: /a, behavior: block_access, number: 5}]}]}").start();
    let criteria = json!([{"key": "image", "op": "=", "value": "a"}]);
    sensor.configure("POST", "/v1/group", json!({"name": "g", "criteria": criteria})).ok();
    sensor
        .configure(
            "POST",
            "/v1/service",
            json!({"name": "web", "domain": "shop", "profile_mode": "Monitor"}),
        )
        .ok();
    assert_eq!(sensor.get("/v1/service/web.shop")["service"]["profile_mode"], "Monitor");
    let before = sensor.get("/v1/policy/export");
    sensor
        .configure(
            "PATCH",
            "/v1/group/nv.web.shop",
            json!({"profile_mode": "", "policy_mode": "Protect", "not_scored": true}),
        )
        .ok();
    let clash = json!({"filter": "/b", "behavior": "block_access", "number": 5});
    for (method, path, config, code) in [
        ("POST", "/v1/group", json!({"name": "g", "criteria": criteria}), 13),
        ("POST", "/v1/group", json!({"name": "a b", "criteria": criteria}), 15),
        ("POST", "/v1/group", json!({"name": "nv.x", "criteria": criteria}), 15),
        ("POST", "/v1/group", json!({"name": "h"}), 6),
        ("POST", "/v1/service", json!({"name": "web", "domain": "shop"}), 13),
        (
            "PATCH",
            "/v1/group/g",
            json!({"comment": "new", "criteria": [{"key": "a", "op": "~"}]}),
            6,
        ),
        ("PATCH", "/v1/group/nv.web.shop", json!({"criteria": criteria}), 4),
        ("PATCH", "/v1/group/nv.file", json!({"comment": "new"}), 4),
        ("PATCH", "/v1/file_monitor/g", json!({"add_filters": [block("/a"), block("b")]}), 6),
        ("PATCH", "/v1/file_monitor/g", json!({"add_filters": [block("/a"), clash]}), 6),
        ("PATCH", "/v1/service/config/network", json!({"services": ["none"]}), 7),
        (
            "PATCH",
            "/v1/file_monitor/g",
            json!({"add_filters": [{"filter": "/a", "behavior": "block_access", "recursve": true}]}),
            6,
        ),
        (
            "PATCH",
            "/v1/file_monitor/g",
            json!({"add_filters": [{"filter": "/a", "behavior": "block_access", "app": ["cat"]}]}),
            6,
        ),
        (
            "PATCH",
            "/v1/service/config",
            json!({"services": ["web.shop"], "profileMode": "Protect"}),
            6,
        ),
        ("PATCH", "/v1/group/g", json!({"comment": "x".repeat(1025)}), 6),
        ("PATCH", "/v1/group/nodes", json!({"profile_mode": "Protect"}), 4),
        ("DELETE", "/v1/group/nodes", json!({}), 4),
        ("DELETE", "/v1/group/nv.file", json!({}), 4),
        ("DELETE", "/v1/group/none", json!({}), 7),
    ] {
        assert_eq!(
            sensor.configure(method, path, config.clone()).json()["code"],
            code,
            "{method} {path} {config}"
        );
    }
    assert_eq!(sensor.get("/v1/policy/export"), before);
}

#[test]
fn concurrent_writes_lose_nothing_and_outlast_a_kill() {
    let mut sensor = lone_sensor(&[]);
    thread::scope(|scope| {
        for writer in 0..16 {
            let add = |filter: String| {
                sensor.configure(
                    "PATCH",
                    "/v1/file_monitor/containers",
                    json!({"add_filters": [block(&filter)]}),
                )
            };
            scope
                .spawn(move || (0..8).for_each(|turn| drop(add(format!("/{writer}/{turn}")).ok())));
        }
    });
    sensor.daemon.signal(Signal::KILL);
    sensor.daemon.wait();
    let filters =
        sensor.launch.start().get("/v1/file_monitor/containers")["profile"]["filters"].take();
    assert_eq!(filters.as_array().unwrap().len(), 128);
}

#[test]
fn neuvectors_routes_spell_out_its_meaning() {
    let sensor = lone_sensor(&[]);
    let labels = ["app", "env"].map(|key| json!({"key": key, "op": "=", "value": "a"}));
    sensor.configure("POST", "/v1/group", json!({"name": "g", "criteria": labels})).ok();
    sensor
        .configure("PATCH", "/v1/file_monitor/g", json!({"add_filters": [block("/data/**")]}))
        .ok();
    let service = json!({"name": "dns", "domain": "kube-system", "profile_mode": "Protect"});
    sensor.configure("POST", "/v1/service", service).ok();
    let groups = || sensor.get("/v1/policy/export")["groups"].take();
    let [group, service] = [0, 1].map(|at| groups()[at].take());
    let rule = &group["rules"][0];
    assert_eq!(
        json!([
            group["labels_match"],
            rule["filter"],
            rule["recursive"],
            rule["learn"],
            service["spares_system_namespaces"]
        ]),
        json!(["any", "/data/*", false, "applications", true])
    );
    sensor.cli(&["mode", "dns.kube-system", "protect"]).ok();
    assert_eq!(groups()[1].get("spares_system_namespaces"), None);
    let refused = sensor.configure(
        "PATCH",
        "/v1/file_monitor/g",
        json!({"add_filters": [block("/etc/?.conf")]}),
    );
    assert!(refused.status == 400 && refused.text.contains("no wildcard here"), "{refused:?}");
}
