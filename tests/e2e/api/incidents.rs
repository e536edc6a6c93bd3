//! The stored incidents: pages, filters, the stream, and the limits of size and age.

use std::fs;

use crate::node::*;

#[test]
fn incidents_outlast_a_restart_and_are_filtered() {
    let mut node = Node::new("protect", &[ONLY_CAT, WATCH_DATA]);
    let app = node.container();
    app.exec("tac /secrets/key").denied();
    app.exec("rm /data/config").ok();
    node.sensor.incident(&json!({"operation": "delete"}));
    node.restart_sensor();
    app.exec("head /secrets/key").denied();
    node.sensor.incident(&json!({"seq": 3}));
    let programs = |query: &str| {
        column(&node.sensor.get(&format!("/v1/log/incident?{query}"))["incidents"], "proc_name")
    };
    assert_eq!(programs(""), json!(["head", "rm", "tac"]));
    assert_eq!(programs("f_file_path=prefix,%2Fdata&f_rule_number=18"), json!(["rm"]));
    assert_eq!(node.sensor.get("/v1/log/security"), node.sensor.get("/v1/log/incident"));
    let mistyped = node.sensor.call("GET", "/v1/log/incident?f_seq=ge,1", &Value::Null);
    assert!(mistyped.text.contains("unknown operator `ge`"), "{mistyped:?}");
    let misspelt = node.sensor.call("GET", "/v1/log/incident?f_acton=deny", &Value::Null);
    assert!(
        misspelt.status == 400 && misspelt.text.contains("did you mean `action`?"),
        "{misspelt:?}"
    );
}

#[test]
fn the_stream_resumes_after_any_seq_and_goes_on_with_what_comes() {
    let node = Node::new("protect", &[ONLY_CAT]);
    let app = node.container();
    ["head", "tac"]
        .iter()
        .for_each(|program| app.exec(&format!("{program} /secrets/key")).denied());
    node.sensor.incident(&json!({"seq": 2}));
    let follow = |name: &str, query: &str, header: &str| {
        let mut curl = Daemon::command("curl");
        curl.args([
            "-sN",
            "--compressed",
            "--noproxy",
            "*",
            "-H",
            header,
            "-H",
            &format!("X-Auth-Token: {}", node.sensor.token),
        ]);
        curl.arg(format!("http://{}/v1/log/incident/stream?{query}", node.sensor.address));
        let client = Daemon::start(&mut curl, &node.scratch.path(&format!("{name}.log")));
        eventually("the stream opens", || client.stdout().starts_with("id: "));
        client
    };
    let clients = [
        (follow("new", "", "X: y"), vec![3]),
        (follow("all", "after=0", "X: y"), vec![1, 2, 3]),
        (follow("resumed", "after=0", "Last-Event-ID: 1"), vec![2, 3]),
        (follow("filtered", "after=0&f_proc_name=neq,tac", "X: y"), vec![1, 3]),
    ];
    app.exec("sed p /secrets/key").denied();
    for (client, expected) in clients {
        eventually("the last arrives", || {
            client.stdout().contains("/usr/bin/sed") && client.stdout().ends_with("\n\n")
        });
        let events = client.stdout();
        let events = events
            .split("\n\n")
            .filter_map(|event| event.strip_prefix("id: ")?.split_once("\ndata: "));
        let events: Vec<_> = events
            .map(|(id, data)| (id.parse::<u64>().unwrap(), serde_json::from_str(data).unwrap()))
            .collect();
        assert_eq!(
            events,
            Vec::from_iter(
                expected.into_iter().map(|seq| (seq, node.sensor.incident(&json!({"seq": seq}))))
            )
        );
    }
}

#[test]
fn the_store_keeps_to_its_size_and_age_and_counts_what_a_sink_has_missed() {
    let dead = format!("--webhook=http://{}/", testbed::free_address());
    let directory = format!("/data/{0}/{0}/{0}", "x".repeat(250));
    let image = Image::debian().file(&format!("{directory}/old"), "");
    let mut node = Node::with(&image, |launch| {
        launch
            .policy(&policy("protect", &[ONLY_CAT, WATCH_DATA]))
            .flags(&["--keep-megabytes=1", &dead])
    });
    node.container().exec("head /secrets/key").denied();
    for _ in 0..12 {
        node.container().exec(&format!("probe create-files {directory} 120")).ok();
    }
    node.sensor.flush();

    // The sink has taken none, so each incident is either stored or counted as lost.
    let stored = node.sensor.get("/v1/log/incident")["incidents"].take();
    let stored = stored.as_array().unwrap();
    let lost = node.sensor.metric(r#"fanward_events_lost_total{stage="sink"}"#);
    assert_eq!(stored[0]["seq"], stored.len() as u64 + lost);
    assert_ne!(lost, 0);
    assert!(stored.len() >= 200, "a megabyte holds more than {}", stored.len());
    assert_eq!(stored.last().unwrap()["action"], "deny", "the quiet container has kept its own");
    let listed = node.sensor.cli(&["incidents", "--since=1h", "--filter=action=deny"]).ok();
    assert!(
        listed.ends_with("the store has dropped incidents that may be of this time"),
        "{listed}"
    );
    node.sensor.stop();
    let size = fs::metadata(node.sensor.launch.state_dir().join("incidents.db")).unwrap().len();
    assert!(size <= 2 << 20, "{size}");

    let sensor = node.sensor.launch.clone().flags(&["--keep-days=0.00001"]).start();
    eventually("all expire", || sensor.get("/v1/log/incident")["incidents"] == json!([]));
}
