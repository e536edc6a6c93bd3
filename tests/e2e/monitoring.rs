//! The dashboards, the alerts and the metrics under them, with real Prometheus.

use std::{fs, path::PathBuf, process::Command, thread};

use testbed::{Webhook, free_address, http};

use crate::node::*;

fn dashboards() -> Vec<PathBuf> {
    fs::read_dir(source("dashboards/grafana")).unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn the_dashboards_fit_grafanas_models_and_the_alerts_fire() {
    let validate = |files: &[PathBuf]| {
        python_tool("python").arg(source("tests/schemas/grafana.py")).args(files).run()
    };
    assert_eq!(validate(&dashboards()).ok(), "3 valid");
    let scratch = Scratch::new();
    let good = fs::read_to_string(&dashboards()[0]).unwrap();
    for (right, wrong) in [
        ("\"gridPos\"", "\"gridpos\""),
        ("\"colorMode\": \"value\"", "\"colorMode\": \"red\""),
        ("\"expr\"", "\"query\""),
    ] {
        assert_eq!(
            validate(&[scratch.write("bad.json", good.replace(right, wrong))]).code,
            Some(1),
            "{wrong}"
        );
    }
    Command::new("promtool")
        .args(["test", "rules"])
        .arg(source("tests/data/alert-tests.yaml"))
        .run()
        .ok();
}

#[test]
fn every_panel_has_data_from_a_busy_sensor() {
    let webhook = Webhook::start();
    let address = free_address();
    let node = Node::with(&Image::debian(), |launch| {
        launch
            .policy(&policy("protect", &[ONLY_CAT, WATCH_DATA]))
            .flags(&[&format!("--webhook=http://{}/", webhook.address)])
    });
    let shipped = fs::read_to_string(source("dashboards/prometheus/prometheus.yaml")).unwrap();
    let config = node.scratch.write(
        "prometheus.yaml",
        shipped.replace("15s", "250ms").replace("127.0.0.1:9465", &node.sensor.address),
    );
    fs::copy(source("dashboards/prometheus/alerts.yaml"), node.scratch.path("alerts.yaml"))
        .unwrap();
    let mut command = Daemon::command("prometheus");
    command.args([
        "--web.listen-address",
        &address,
        "--storage.tsdb.path",
        &node.scratch.arg("tsdb"),
    ]);
    let _prometheus = Daemon::start(
        command.arg("--config.file").arg(config),
        &node.scratch.path("prometheus.log"),
    );
    let app = node.container();
    node.sensor.call("POST", "/v1/bench/host/self/docker", &Value::Null).ok();

    let has_data = |query: &str| {
        let form = format!(
            "query={}",
            query.bytes().map(|byte| format!("%{byte:02x}")).collect::<String>()
        );
        let headers = [("content-type", "application/x-www-form-urlencoded")];
        let Ok(reply) = http("POST", &format!("http://{address}/api/v1/query"), &headers, &form)
        else {
            return false;
        };
        assert_ne!(reply.status, 400, "{query}: {reply:?}");
        let series = reply.json()["data"]["result"].as_array().cloned().unwrap_or_default();
        !series.is_empty() && series.iter().all(|series| series["value"][1] != "NaN")
    };
    let mut queries = vec![r#"ALERTS{alertname="FanwardDenials",alertstate="firing"}"#.to_owned()];
    for file in dashboards() {
        let dashboard: Value = fs::read_to_string(file).unwrap().parse().unwrap();
        assert_eq!(column(&dashboard["templating"]["list"], "name"), json!(["datasource", "node"]));
        for panel in dashboard["panels"].as_array().unwrap() {
            assert_eq!(panel["datasource"]["uid"], "${datasource}");
            let targets = panel["targets"]
                .as_array()
                .unwrap()
                .iter()
                .map(|target| target["expr"].as_str().unwrap());
            queries.extend(
                targets.inspect(|query| assert!(query.contains("$node"), "{query}")).map(|query| {
                    query
                        .replace("$node", &node.sensor.address)
                        .replace("$__rate_interval", "1m")
                        .replace("$__range", "5m")
                }),
            );
        }
    }
    assert!(queries.len() > 30);
    for query in queries {
        eventually(&query, || {
            has_data(&query)
                || (app.sh("echo 2 > /data/config; head /secrets/key").denied(), false).1
        });
    }
    let metrics =
        node.scratch.write("metrics", node.sensor.request("GET", "/metrics", &[], "").text);
    Command::new("sh").args(["-c", "promtool check metrics < $0"]).arg(metrics).run().ok();
}

/// Each is a service of its own, and they are denied under 4 rules of 4 groups.
#[test]
fn rules_add_series_and_containers_add_none() {
    let group = |index| {
        let criterion = json!({"key": "container", "op": "prefix", "value": format!("c{index}-")});
        json!({"name": format!("g{index}"), "criteria": [criterion], "without_predefined": ["*"], "rules": [{"filter": "/secrets/", "behavior": "block_access"}]})
    };
    let text = json!({"version": 1, "default_mode": "protect", "groups": Value::from_iter((0..4).map(group))});
    let launch = Launch::new(FANWARD, &Scratch::new()).policy(&text.to_string());
    let image = Image::busybox();
    let sensor = launch.start();
    let mut runc = Runc::new(&launch, &image);
    // A copy that has no start barrier.
    runc.binary = launch.scratch().path("unheld");
    Command::new("cp").arg(launch.scratch().runc()).arg(&runc.binary).run().ok();
    let series = || {
        sensor
            .request("GET", "/metrics", &[], "")
            .text
            .lines()
            .filter(|line| !line.starts_with('#'))
            .count()
    };
    let before = series();
    thread::scope(|scope| {
        for round in 0..5 {
            let runc = &runc;
            scope.spawn(move || {
                (0..4).for_each(|index| {
                    runc.run(&format!("c{index}-{round}"), &["cat", "/secrets/key"]).denied()
                })
            });
        }
    });
    eventually("all are counted", || sensor.metric("fanward_rule_incidents_total") == 20);
    assert_eq!(series() - before, 4);
}
