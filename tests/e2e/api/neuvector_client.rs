//! The requests that NeuVector's command-line client sends, and the fields that it cannot do without.

use crate::node::*;

/// The client looks up every `cfg_type` in a table of these.
const CFG_TYPES: [&str; 5] = ["learned", "user_created", "ground", "federal", "system_defined"];

fn assert_typed(list: &Value) {
    let list = list.as_array().expect("a list");
    assert!(!list.is_empty());
    for item in list {
        assert!(CFG_TYPES.iter().any(|known| item["cfg_type"] == *known), "{item}");
    }
}

#[test]
fn the_client_can_log_in_write_a_rule_and_read_what_follows() {
    let node = Node::with(&Image::debian(), |launch| launch.flags(&["--node-name=n1"]));
    let app = node.docker.container("app", &["--name=web"]);
    let sensor = &node.sensor;

    let password = json!({"password": {"username": "admin", "password": sensor.token}});
    let login = sensor.request("POST", "/v1/auth", &[], &password.to_string()).ok();
    assert_eq!(login["password_days_until_expire"], -1, "any other figure prints a warning");

    // It finds a node by asking for it, and goes on to search the list only after code 7.
    assert_eq!(sensor.get("/v1/host/n1")["host"]["id"], "n1");
    assert_eq!(sensor.get("/v1/host/self")["host"]["id"], "n1");
    assert_eq!(sensor.call("GET", "/v1/host/n", &Value::Null).json()["code"], 7);
    assert_eq!(sensor.get("/v1/host?f_id=prefix,n&brief=True")["hosts"][0]["id"], "n1");

    let group = |name, cfg_type| {
        let config = json!({
            "name": name, "criteria": [{"key": "container", "op": "prefix", "value": "we"}], "cfg_type": cfg_type,
            "monitor_metric": false, "group_sess_cur": 0, "group_sess_rate": 0, "group_band_width": 0,
        });
        sensor.configure("POST", "/v1/group", config)
    };
    group("front", "user_created").ok();
    assert_eq!(group("fed.front", "user_created").json()["code"], 15);
    assert_typed(&sensor.get("/v1/group?brief=False&with_cap=False&start=0&limit=40")["groups"]);
    for wanted in [true, false] {
        sensor.configure("PATCH", "/v1/group/front", json!({"neuvector_names": wanted})).ok();
        assert_eq!(sensor.get("/v1/group/front")["group"]["neuvector_names"], wanted);
    }

    let rule = json!({"filter": "/secrets/*", "recursive": false, "behavior": "block_access"});
    sensor.configure("PATCH", "/v1/file_monitor/front", json!({"add_filters": [rule]})).ok();
    app.exec("cat /secrets/key").ok();
    let rules =
        |group: &str| sensor.get(&format!("/v1/file_monitor/{group}"))["profile"]["filters"].take();
    eventually("the service has learned", || rules("nv.app") != json!([]));

    // To list an application, it sends back the whole rule as it has read it.
    for (group, application) in [("nv.app", "/bin/tac"), ("front", "/bin/ls")] {
        let mut rule = rules(group)[0].take();
        rule["applications"].as_array_mut().unwrap().push(json!(application));
        let path = format!("/v1/file_monitor/{group}");
        sensor.configure("PATCH", &path, json!({"update_filters": [rule]})).ok();
    }
    let mode = json!({"services": ["app"], "profile_mode": "Protect", "baseline_profile": null});
    sensor.configure("PATCH", "/v1/service/config/profile", mode).ok();
    app.sh("cat /secrets/key; tac /secrets/key").ok();
    app.exec("head /secrets/key").denied();

    let predefined = sensor.get("/v1/file_monitor/nv.app?f_predefined=True")["profile"].take();
    assert!(column(&predefined["filters"], "filter").to_string().contains("/etc/passwd"));
    assert_typed(&predefined["filters"]);
    let custom = sensor.get("/v1/file_monitor/nv.app");
    assert_eq!(sensor.get("/v1/file_monitor/nv.app?f_predefined=False"), custom);
    let profiles = sensor.get("/v1/file_monitor?f_predefined=True&scope=local")["profiles"].take();
    assert!(profiles.as_array().unwrap().contains(&predefined), "{profiles}");
    let merged = sensor.get(&format!("/v1/workload/{}/file_profile", app.id));
    assert_typed(&merged["filters"]);
    assert_eq!(merged["filters"], merged["profile"]["filters"]);
    assert_eq!(sensor.get("/v1/workload/web")["workload"]["state"], "protect");

    let at = sensor.incident(&json!({"action": "deny"}))["reported_timestamp"].as_i64().unwrap();
    for log in ["incident", "security"] {
        let denials = |since| {
            let path = format!("/v1/log/{log}?start=0&limit=20&f_action=deny&f_since={since}");
            column(&sensor.get(&path)["incidents"], "proc_name")
        };
        eventually("the denial is stored", || denials(at) == json!(["head"]));
        assert_eq!(denials(at + 3600), json!([]));
    }
}
