//! A container is armed before its first instruction, and never waits long at the start barrier.

use std::{fs, thread};

use rustix::process::Signal;
use testbed::{Cgroups, System};

use crate::node::*;

#[test]
fn no_escape_in_two_hundred_starts_ten_at_a_time_under_load() {
    let scratch = Scratch::new();
    // Debian 12's Docker can deadlock when containers end side by side: see `Docker`.
    let _system = System::debian_13(&scratch, Cgroups::Version2);
    let docker = Docker::start(&scratch);
    docker.import("app", &Image::busybox());
    let sensor = Launch::new(FANWARD, &scratch).policy(&policy("protect", &[NOBODY])).start();
    let twenty =
        || (0..20).for_each(|_| docker.run(&["--rm", "app", "cat", "/secrets/key"]).denied());
    thread::scope(|scope| (0..10).for_each(|_| drop(scope.spawn(twenty))));
    assert_eq!(sensor.metric(r#"fanward_armings_total{outcome="before_start"}"#), 200);
    eventually("every mark is gone", || sensor.metric("fanward_marks") == 0);
    sensor.flush();
    assert_eq!(
        sensor
            .count(&json!({"action": "deny", "proc_name": "cat", "proc_cmd": "cat /secrets/key"})),
        200
    );
    assert_eq!(sensor.count(&json!({})), 200);
}

#[test]
fn every_restart_is_armed_anew() {
    let node = Node::new("protect", &[NOBODY]);
    node.docker.run(&["--name=again", "app", "cat", "/secrets/key"]).denied();
    (0..5).for_each(|_| node.docker.command().args(["start", "--attach", "again"]).run().denied());
    let app = node.container();
    app.docker("restart");
    app.exec("cat /secrets/key").denied();
}

#[test]
fn the_runtime_and_the_host_are_not_bound() {
    let node = Node::new("protect", &["{filter: /etc/, behavior: block_access}"]);
    // The runtime reads /etc/passwd to find the user.
    let app = node.docker.container("app", &["--user=www"]);
    app.exec("true").ok();
    app.exec("cat /etc/passwd").denied();
    assert!(
        fs::read_to_string(format!("/proc/{}/root/etc/passwd", app.pid())).unwrap().contains("www")
    );
}

#[test]
fn a_container_that_cannot_be_armed_in_time_starts_and_is_reported() {
    // A second engine, stopped, is the one that the sensor asks.
    let elsewhere = Scratch::new();
    let scratch = Scratch::new();
    let hung = Docker::start(&elsewhere);
    let docker = Docker::start(&scratch);
    docker.import("app", &Image::busybox());
    let socket = Docker::socket_in(&elsewhere).display().to_string();
    let sensor = Launch::new(FANWARD, &scratch)
        .policy(&policy("protect", &[NOBODY]))
        .flags(&["--hold-timeout=1", "--runtime-socket", &socket])
        .start();

    hung.signal(Signal::STOP);
    let app = docker.container("app", &[]);
    let incident = sensor.incident(
        &json!({"name": "Container.Unguarded", "level": "Critical", "workload_id": app.id}),
    );
    assert!(
        incident["reason"].as_str().unwrap().contains("did not describe it within 1s"),
        "{incident}"
    );
    assert_eq!(sensor.metric(r#"fanward_containers{mode="protect",state="unguarded"}"#), 1);
    assert_eq!(sensor.metric(r#"fanward_armings_total{outcome="unguarded"}"#), 1);
    assert_eq!(sensor.request("GET", "/readyz", &[], "").status, 503);

    hung.signal(Signal::CONT);
    eventually("it is known for another engine's", || {
        sensor.request("GET", "/readyz", &[], "").status == 200
    });
    assert_eq!(sensor.get("/v1/workload")["workloads"], json!([]));
}

#[test]
fn the_hook_arms_a_container_of_a_single_runc_run() {
    let scratch = Scratch::new();
    let image = Image::busybox();
    let launch = Launch::new(FANWARD, &scratch).policy(&policy("protect", &[NOBODY]));
    let mut runc = Runc::new(&launch, &image);
    runc.spec["hooks"]["createContainer"] =
        json!([{"path": "/bin/sleep", "args": ["sleep", "0.1"]}]);
    let run = || runc.run("solo", &["cat", "/secrets/key"]);

    let mut sensor = launch.flags(&["--hold-timeout=0"]).start();
    (0..10).for_each(|_| run().denied());
    sensor.incident(&json!({"workload_id": "solo", "action": "deny", "file_path": "/secrets/key"}));
    sensor.stop();
    assert_eq!(run().ok(), "hunter2", "without a sensor, the hook lets it start");
}
