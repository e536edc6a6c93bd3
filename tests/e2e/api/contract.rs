//! The API against its own description.

use crate::node::*;

/// There are no containers, and the hook, which would make a container of any pid, is left out: so
/// whatever rules are made up, nothing is marked.
#[test]
fn schemathesis_finds_nothing() {
    let sensor = lone_sensor(&[]);
    let mut run = python_tool("schemathesis");
    run.current_dir(sensor.launch.scratch().directory("schemathesis")).env("NO_PROXY", "*");
    run.arg("--config-file").arg(source("tests/schemas/schemathesis.toml"));
    run.args([
        "run",
        &format!("http://{}/openapi.json", sensor.address),
        "-H",
        &format!("X-Auth-Token: {}", sensor.token),
    ]);
    let report = run.run();
    assert!(
        report.code == Some(0) && report.stdout.contains("Tested: 6"),
        "{}{}",
        report.stdout,
        report.stderr
    );
}

/// A route that checked no filter would answer a mistyped one with an empty list.
#[test]
fn every_list_refuses_a_filter_that_can_match_no_value() {
    let sensor = lone_sensor(&[]);
    let registry = json!({"name": "r", "registry": format!("http://{}", testbed::free_address())});
    sensor.configure("POST", "/v1/scan/registry", registry).ok();
    let refusal = |path: &str, query: &str| {
        let reply = sensor.call("GET", &format!("{path}?{query}"), &Value::Null);
        assert_eq!(reply.status, 400, "{path}?{query}: {reply:?}");
        reply.json()["message"].as_str().unwrap().to_owned()
    };
    let document = sensor.get("/openapi.json");
    let is_list = |route: &Value| route["get"]["parameters"].to_string().contains(r#""limit""#);
    let lists = document["paths"].as_object().unwrap().iter().filter(|(_, route)| is_list(route));
    let lists = Vec::from_iter(lists.map(|(path, _)| path.replace("{name}", "r")));
    assert!(lists.len() >= 14, "{lists:?}");
    // That route first asks for a workload, and this sensor has none.
    for path in lists.iter().filter(|path| *path != "/v1/file_monitor_file") {
        assert!(refusal(path, "f_nothing=x").contains("unknown field `nothing`"), "{path}");
    }
    for (path, query, meant) in [
        ("/v1/log/incident/stream", "f_operation=opne", "open"),
        ("/v1/log/audit", "f_level=warning", "Warning"),
        ("/v1/workload", "f_profile_mode=protect", "Protect"),
        ("/v2/workload", "f_state=Protect", "protect"),
        ("/v1/service", "f_profile_mode=protect", "Protect"),
        ("/v1/group", "f_cfg_type=Ground", "ground"),
        ("/v1/rule", "f_behavior=block_acess", "block_access"),
        ("/v1/rule", "f_cfg_type=system", "system_defined"),
        ("/v1/host", "f_degraded=polcy", "policy"),
        ("/v1/scan/registry", "f_status=Idle", "idle"),
        ("/v1/scan/registry/r/images", "f_status=fail", "failed"),
    ] {
        let message = refusal(path, query);
        assert!(message.contains(&format!("did you mean `{meant}`?")), "{path}: {message}");
    }
    let rules = sensor.get("/v1/rule?f_predefined=True&f_filter=in,/etc/hosts,/etc/shadow");
    assert_eq!(column(&rules["rules"], "filter"), json!(["/etc/hosts", "/etc/shadow"]));
}
