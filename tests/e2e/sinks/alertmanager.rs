//! Incidents as alerts in Alertmanager.

use testbed::http;

use super::*;

fn alertmanager(scratch: &Scratch, address: &str, config: &str) -> Daemon {
    let mut command = Daemon::command("prometheus-alertmanager");
    command.args(["--cluster.listen-address=", "--web.listen-address", address]);
    command.args(["--storage.path", &scratch.arg("alerts"), "--config.file"]);
    command.arg(scratch.write("alertmanager.yaml", config));
    Daemon::start(&mut command, &scratch.path("alertmanager.log"))
}

#[test]
fn alertmanager_gets_an_alert_for_each_incident_once_it_is_up_and_one_from_doctor() {
    let address = free_address();
    let flag = format!("--alertmanager=http://{address}");
    let node = node_with(&[&flag]);
    assert_each_has(&doctor(&node.scratch, &[], &[&flag]), &["fail: "]);
    let app = node.docker.container("app", &["--name=web"]);
    ["/secrets/key", FORGERY]
        .iter()
        .for_each(|file| app.command().args(["head", file]).run().denied());
    eventually("it has failed", || node.sensor.metric("fanward_sink_failures_total") > 0);

    let _server = alertmanager(
        &node.scratch,
        &address,
        "{route: {receiver: none}, receivers: [{name: none}]}",
    );
    let alerts = eventually_some("both alerts", || {
        let alerts = http("GET", &format!("http://{address}/api/v2/alerts"), &[], "").ok()?.json();
        alerts.as_array().filter(|alerts| alerts.len() == 2).cloned()
    });
    let alert = alerts.iter().find(|alert| alert["labels"]["seq"] == "2").unwrap();
    let labels = ["alertname", "severity", "workload", "rule"].map(|name| &alert["labels"][name]);
    assert_eq!(labels, ["Container.FileAccess.Violation", "critical", "web", "17"]);
    let notes = &alert["annotations"];
    assert_eq!(
        notes["summary"],
        r"File access was denied. /secrets/a\n57 <130>1 - - forged - - - {}\r\u{1b}[2J by head in web"
    );
    assert_eq!(
        notes["incident"].as_str().unwrap().parse::<Value>().unwrap(),
        node.sensor.incident(&json!({"seq": 2}))
    );

    assert_each_has(&doctor(&node.scratch, &[], &[&flag]), &["ok: "]);
    let tests = format!("http://{address}/api/v2/alerts?filter=alertname=Sensor.Test");
    eventually("the test's alert", || {
        http("GET", &tests, &[], "").unwrap().ok().as_array().unwrap().len() == 1
    });
}

/// Alertmanager keeps no alert over a restart, and by itself would end this one before it tells anybody.
#[test]
fn an_alert_outlasts_restarts_of_both_sides_and_is_then_ended() {
    let address = free_address();
    let pager = Webhook::start();
    let config = |wait: &str| {
        json!({
            "global": {"resolve_timeout": "1s"},
            "route": {"receiver": "pager", "group_wait": wait, "group_interval": "1s"},
            "receivers": [{"name": "pager", "webhook_configs": [{"url": format!("http://{}/", pager.address)}]}],
        })
        .to_string()
    };
    let mut node = node_with(&[&format!("--alertmanager=http://{address}#fire_for=12")]);
    let mut server = alertmanager(&node.scratch, &address, &config("1h"));
    let app = node.container();
    app.exec("head /secrets/key").denied();
    eventually("it has arrived", || node.sensor.metric("fanward_sink_deliveries_total") == 1);
    server.signal(Signal::KILL);
    server.wait();
    node.restart_sensor();
    let _server = alertmanager(&node.scratch, &address, &config("2s"));
    let states = || {
        Vec::from_iter(
            pager
                .deliveries(200)
                .iter()
                .map(|it| it.body.parse::<Value>().unwrap()["status"].take()),
        )
    };
    eventually("the pager is told of its end", || states().contains(&json!("resolved")));
    assert_eq!(states(), ["firing", "resolved"]);
}
