//! What is stored outlasts kills and releases, and what is lost is counted and made up for.

use std::{collections::BTreeSet, fs, process::Command, time::Duration};

use rustix::process::Signal;
use testbed::http;

use super::*;

#[test]
fn a_kill_at_any_moment_loses_no_acknowledged_write_and_no_printed_incident() {
    let mut node = node_with(&[]);
    let app = node.docker.container("app", &[&node.volume("data", "/data")]);
    let mut acknowledged = BTreeSet::new();
    let mut printed = Vec::new();
    for round in 0..12 {
        let url = format!("http://{}/v1/service", node.sensor.address);
        let token = node.sensor.token.clone();
        let write = |turn: u32| {
            let name = format!("s{round}-{turn}");
            node.scratch.write(&format!("data/{name}"), "");
            let body = json!({"config": {"name": name}}).to_string();
            http("POST", &url, &[("x-auth-token", &token)], &body)
                .ok()
                .filter(|reply| reply.status == 200)
                .map(|_| name)
        };
        thread::scope(|scope| {
            let writer = scope.spawn(|| Vec::from_iter((0..).map_while(write)));
            node.sensor.incident(&json!({"workload_id": app.id}));
            eventually("two writes are through", || {
                node.scratch.path(&format!("data/s{round}-2")).exists()
            });
            thread::sleep(Duration::from_millis(7 * round));
            node.sensor.daemon.signal(Signal::KILL);
            acknowledged.extend(writer.join().unwrap());
        });
        node.sensor.daemon.wait();
        printed.extend(node.sensor.incidents(&json!({})));
        node.sensor = node.sensor.launch.start();
    }
    let services: BTreeSet<String> =
        serde_json::from_value(column(&node.sensor.get("/v1/service")["services"], "name"))
            .unwrap();
    assert!(acknowledged.len() > 12 && acknowledged.is_subset(&services));
    let stored = node.sensor.cli(&["incidents", "--json", "-n", "999999"]).ok();
    let stored =
        BTreeSet::from_iter(stored.lines().map(|line| line.parse::<Value>().unwrap().to_string()));
    assert_eq!(printed.iter().find(|incident| !stored.contains(&incident.to_string())), None);
    assert!(printed.is_sorted_by(|a, b| a["seq"].as_u64() < b["seq"].as_u64()));
}

fn from_sample(version: &str) -> Launch {
    let launch = Launch::new(FANWARD, &Scratch::new());
    Command::new("cp")
        .arg("-r")
        .arg(source("tests/data/state").join(version))
        .arg(launch.state_dir())
        .run()
        .ok();
    launch
}

/// Each directory there is in a released format, and is never changed.
#[test]
fn every_sample_state_directory_opens_whole() {
    let samples = Vec::from_iter(
        fs::read_dir(source("tests/data/state"))
            .unwrap()
            .map(|it| it.unwrap().file_name().into_string().unwrap()),
    );
    assert!(!samples.is_empty());
    for version in samples {
        let launch = from_sample(&version).flags(&["--keep-days=36500", "--custom-checks"]);
        let expected: Value =
            fs::read_to_string(launch.state_dir().join("expected.json")).unwrap().parse().unwrap();
        let check = |sensor: &Sensor, part: &str| {
            for (path, reply) in expected[part].as_object().unwrap() {
                assert!(holds(&sensor.get(path), reply), "{version} {path}: {}", sensor.get(path));
            }
        };
        let mut alone = launch.clone().start();
        assert_eq!(alone.token, "the-token-of-the-sample");
        check(&alone, "alone");
        alone.stop();
        // The sink of the sample has yet to take all but the first incident.
        let flags = ["--etcd=http://127.0.0.1:1", "--webhook=http://127.0.0.1:1/"];
        let member = launch.flags(&flags).start();
        check(&member, "in_fleet");
        assert_eq!(json!(member.metric("fanward_sink_backlog")), expected["backlog"]);
    }
}

/// Whether a reply has all that it had. It may have gained fields.
fn holds(now: &Value, then: &Value) -> bool {
    match (now, then) {
        (_, Value::Object(then)) => then.iter().all(|(key, value)| holds(&now[key], value)),
        (Value::Array(now), Value::Array(then)) => {
            now.len() == then.len() && now.iter().zip(then).all(|(now, then)| holds(now, then))
        }
        _ => now == then,
    }
}

#[test]
fn a_damaged_or_newer_store_is_named_and_left_as_it_is() {
    type Damage = fn(&mut Vec<u8>);
    let damages: [(Damage, &str); 4] = [
        (|bytes| bytes.clear(), "it is empty"),
        (|bytes| bytes[..16].fill(b'x'), "not a database"),
        (|bytes| bytes[4096..12288].fill(0xff), "malformed|damaged"),
        // The header's `user_version`.
        (|bytes| bytes[63] = 99, "version 99, from a later fanward"),
    ];
    for name in ["state.db", "incidents.db", "fleet.db"] {
        for (damage, causes) in damages {
            let launch = from_sample("1").flags(&["--etcd=http://127.0.0.1:1"]);
            let path = launch.state_dir().join(name);
            let mut bytes = fs::read(&path).unwrap();
            damage(&mut bytes);
            fs::write(&path, &bytes).unwrap();
            let refusal = launch.command().run();
            let is_named = refusal.stderr.contains(&format!("{name}; it was not changed"))
                && causes.split('|').any(|cause| refusal.stderr.contains(cause));
            assert!(
                refusal.code == Some(1) && is_named && fs::read(&path).unwrap() == bytes,
                "{refusal:?}"
            );
        }
    }
}

#[test]
fn after_inotify_overflows_the_loss_is_counted_and_the_change_is_found() {
    let node = node_with(&["--inotify"]);
    let noisy = node.docker.container("app", &[&node.volume("storm", "/data")]);
    let bystander = node.container();
    let queue: u32 = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events")
        .unwrap()
        .trim()
        .parse()
        .unwrap();
    let storm = node.scratch.path("storm");
    let config = format!("/proc/{}/root/data/config", bystander.pid());
    node.sensor.signal(Signal::STOP);
    (0..=queue / 2).for_each(|_| {
        fs::create_dir(storm.join("d")).and_then(|()| fs::remove_dir(storm.join("d"))).unwrap()
    });
    fs::remove_file(config).unwrap();
    node.sensor.signal(Signal::CONT);
    node.sensor.incident(
        &json!({"workload_id": bystander.id, "operation": "delete", "file_path": "/data/config"}),
    );
    assert_eq!(node.sensor.metric(r#"fanward_events_lost_total{stage="kernel"}"#), 1);
    assert_guarded(&noisy);
}

#[test]
fn after_the_ebpf_ring_overflows_the_loss_is_counted_and_a_new_container_is_found_under_load() {
    let node = node_with(&["--hold-timeout=0"]);
    let app = node.container();
    eventually("it is armed", || app.exec("head /secrets/key").code == Some(1));
    node.sensor.signal(Signal::STOP);
    app.exec("probe fork 12000").ok();
    let unheard = node.container();
    node.sensor.signal(Signal::CONT);
    eventually("it is found", || unheard.exec("head /secrets/key").code == Some(1));
    assert!(node.sensor.metric(r#"fanward_events_lost_total{stage="ebpf_ring"}"#) > 0);
    node.sensor.incident(&json!({"workload_id": unheard.id, "proc_path": "/usr/bin/head"}));
}
