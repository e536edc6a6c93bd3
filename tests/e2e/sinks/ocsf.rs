//! The OCSF format, against its schema.

use super::*;

#[test]
fn every_kind_of_incident_is_valid_ocsf() {
    let webhook = Webhook::start();
    let mut node = node_with(&[&format!("--webhook=http://{}/#format=ocsf", webhook.address)]);
    let app = node.docker.container("app", &["--name=web", &node.volume("shared", "/data/shared")]);
    app.command().args(["head", FORGERY]).run().denied();
    for change in [
        "echo 2 > config",
        "chmod 600 config",
        "mv config new",
        "ln new hard; ln -s new soft; mkdir d",
        "mv /secrets/key /secrets/moved",
        "rm hard; probe create-files d 200",
    ] {
        app.sh(&format!("cd /data; {change}")).ok();
        node.sensor.flush();
    }
    node.scratch.write("shared/from-host", "");
    node.sensor.stop();
    // An engine that does not answer gives an incident that is about no file.
    node.docker.signal(Signal::STOP);
    fs::rename(node.scratch.path("docker/data/containers"), node.scratch.path("docker/hidden"))
        .unwrap();
    let launch = node.sensor.launch.clone().flags(&["--hold-timeout=0.2"]);
    let sensor = launch.spawn(Daemon::start);
    let last =
        sensor.incident(&json!({"name": "Container.Unguarded", "workload_id": app.id}))["seq"]
            .as_u64()
            .unwrap();
    fs::rename(node.scratch.path("docker/hidden"), node.scratch.path("docker/data/containers"))
        .unwrap();
    let events = eventually_some("all arrive", || {
        let events: Vec<Value> =
            webhook.deliveries(200).iter().map(|it| it.body.parse().unwrap()).collect();
        events
            .last()
            .is_some_and(|event| event["metadata"]["sequence"].as_u64() >= Some(last))
            .then_some(events)
    });

    let types: BTreeSet<_> =
        events.iter().map(|event| event["type_uid"].as_u64().unwrap()).collect();
    assert_eq!(
        Vec::from_iter(types),
        [100_101, 100_103, 100_104, 100_105, 100_106, 100_114, 200_401]
    );
    let denial = &events[0];
    let rename = events.iter().find(|event| event["activity_id"] == 5).unwrap();
    let process = &denial["actor"]["process"];
    assert_eq!(
        [
            &denial["file"]["path"],
            &denial["disposition"],
            &denial["policy"]["uid"],
            &process["name"],
            &process["container"]["name"]
        ],
        [FORGERY, "Blocked", "17", "head", "web"]
    );
    assert_eq!(denial["attacks"][0]["sub_technique"]["uid"], "T1552.001");
    assert_eq!(
        [&rename["file"]["path"], &rename["file_result"]["path"]],
        ["/data/config", "/data/new"]
    );
    let secret = events.iter().find(|it| it["file_result"]["path"] == "/secrets/moved").unwrap();
    assert_eq!(column(&secret["file_result"]["hashes"], "algorithm_id"), json!([99]));
    assert_eq!(secret["file_result"]["size"], Value::Null);

    let validate = |text: String| {
        python_tool("python")
            .arg(source("tests/schemas/ocsf.py"))
            .arg(node.scratch.write("events", text))
            .run()
    };
    assert_eq!(
        validate(events.iter().map(|event| format!("{event}\n")).collect()).ok(),
        format!("{} valid", events.len())
    );
    assert!(
        validate(denial.to_string().replace("\"cmd_line\"", "\"command\""))
            .stdout
            .contains("'command' was unexpected")
    );
}
