//! The token, and the routes that tell of the sensor and its workloads.

mod access;
mod contract;
mod groups;
mod incidents;
mod limits;
mod neuvector_client;

use std::{fs, os::unix::fs::PermissionsExt as _};

use crate::node::*;

#[test]
fn everything_under_v1_needs_the_token() {
    let mut sensor = Launch::new(FANWARD, &Scratch::new()).start();
    let mode = fs::metadata(sensor.launch.state_dir().join("token")).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
    for path in ["/healthz", "/readyz", "/metrics"] {
        eventually(path, || sensor.request("GET", path, &[], "").status == 200);
    }
    for path in
        ["/v1/status", "/v1/log/incident", "/v1/workload", "/v1/rule/1", "/v1/hook", "/v1/nothing"]
    {
        for headers in [
            &[][..],
            &[("x-auth-token", "")],
            &[("authorization", "Bearer wrong")],
            &[("authorization", &sensor.token)],
        ] {
            let reply = sensor.request("GET", path, headers, "");
            assert_eq!(
                (reply.status, &reply.json()["code"], &reply.json()["error"]),
                (401, &json!(3), &json!("Authentication failed"))
            );
        }
    }
    let status = sensor
        .request("GET", "/v1/status", &[("authorization", &format!("Bearer {}", sensor.token))], "")
        .ok();
    assert_eq!(
        (&status["version"], &status["pid"]),
        (&json!(env!("CARGO_PKG_VERSION")), &json!(sensor.workers()[0]))
    );

    sensor.stop();
    assert_eq!(sensor.launch.start().token, sensor.token);
}

#[test]
fn errors_have_neuvectors_body() {
    let sensor = Launch::new(FANWARD, &Scratch::new()).start();
    for (method, path, status, code) in [
        ("GET", "/v1/nothing", 404, 1),
        ("DELETE", "/v1/status", 405, 2),
        ("GET", "/v1/rule/1F", 400, 6),
        ("GET", "/v1/rule/%ff", 400, 6),
        ("PATCH", "/v1/service/config", 400, 6),
        ("GET", "/v1/rule/5", 404, 7),
        ("GET", "/v1/workload/none", 404, 7),
    ] {
        let reply = sensor.call(method, path, &Value::Null);
        assert_eq!(
            (reply.status, &reply.json()["code"]),
            (status, &json!(code)),
            "{method} {path}: {reply:?}"
        );
    }
}

#[test]
fn workloads_are_listed_while_they_run() {
    let node = Node::new("protect", &[ONLY_CAT]);
    let app = node.docker.container("app", &["--name=web", "--label=tier=front"]);
    let listed = node.sensor.get("/v1/workload")["workloads"][0].clone();
    for (field, expected) in [
        ("id", json!(app.id)),
        ("name", json!("web")),
        ("image", json!("app")),
        ("service_group", json!("nv.app")),
        ("groups", json!(["containers", "nv.app"])),
        ("profile_mode", json!("Protect")),
        ("guard", json!("armed")),
        ("labels", json!({"tier": "front"})),
    ] {
        assert_eq!(listed[field], expected, "{field}");
    }
    assert_eq!(node.sensor.get(&format!("/v1/workload/{}", &app.id[..12]))["workload"], listed);
    let rule = &node.sensor.get("/v1/rule/17")["rule"];
    assert_eq!(
        [&rule["group"], &rule["behavior"], &rule["applications"][0], &rule["cfg_type"]],
        ["containers", "block_access", "/bin/cat", "ground"]
    );
    app.docker("stop");
    eventually("it leaves the list", || node.sensor.get("/v1/workload")["workloads"] == json!([]));
}
