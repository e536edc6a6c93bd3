//! What docs/reference/limits.md says is only reported, or not seen at all.

use std::{fs, thread};

use rustix::process::Signal;

use crate::node::*;

#[test]
fn what_asks_no_permission_is_reported_and_not_denied() {
    let node = Node::new("protect", &[ONLY_CAT]);
    for (line, operation) in [
        ("rm /secrets/key", "delete"),
        ("mv /secrets/key /secrets/other", "rename"),
        ("chmod 666 /secrets/key", "attribute"),
        ("probe truncate /secrets/key", "write"),
        ("ln /secrets/key /secrets/twin", "link"),
        ("mv /data/config /secrets/key", "write"),
    ] {
        let app = node.container();
        app.exec(line).ok();
        let shown = line.replace("666", "***").replace("truncate", "***");
        node.sensor.incident(&json!({"workload_id": app.id, "operation": operation, "action": "violate", "proc_cmd": shown}));
    }
}

#[test]
fn a_denied_create_leaves_an_empty_file() {
    let node = Node::new("protect", &[ONLY_CAT]);
    let app = node.container();
    app.sh("echo x > /secrets/new").denied();
    app.sh("test -e /secrets/new && ! test -s /secrets/new").ok();
    node.sensor.incident(&json!({"operation": "create", "file_path": "/secrets/new"}));
}

#[test]
fn a_descriptor_from_before_keeps_working_and_only_its_writes_are_seen() {
    let node = Node::new("protect", &[WATCH_DATA]);
    let app = node.docker.container("app", &[&node.volume("flags", "/flags")]);
    let script = "exec 3<> /secrets/key; touch /flags/open; until [ -e /flags/go ]; do sleep 0.05; done; head <&3; echo more >&3";
    thread::scope(|scope| {
        let shell = scope.spawn(|| app.sh(script).ok());
        eventually("it is open", || node.scratch.path("flags/open").exists());
        node.sensor.reload(&policy("protect", &[ONLY_CAT]));
        node.scratch.write("flags/go", "");
        assert_eq!(shell.join().unwrap(), "hunter2");
    });
    node.sensor.flush();
    assert_eq!(
        (node.sensor.count(&json!({"operation": "write"})), node.sensor.count(&json!({}))),
        (1, 1)
    );
}

#[test]
fn what_a_listed_program_does_and_what_opens_no_file_is_not_seen() {
    let image = Image::debian().programs(&["ls"]);
    let node = Node::with(&image, |launch| launch.policy(&policy("protect", &[ONLY_CAT])));
    let app = node.container();
    assert_eq!(app.sh("cat /secrets/key > /tmp/copy; head /tmp/copy").ok(), "hunter2");
    // The loader runs whatever library it is told to, inside the listed program.
    assert_eq!(
        app.sh("cp /lib/*/libc.so.6 /tmp; LD_PRELOAD=/tmp/libc.so.6 cat /secrets/key").ok(),
        "hunter2"
    );
    assert_eq!(app.exec("ls -s /secrets").ok().split_whitespace().last(), Some("key"));
    node.sensor.flush();
    assert_eq!(node.sensor.count(&json!({})), 0);
}

#[test]
fn a_file_that_was_moved_away_before_the_sensor_started_is_not_guarded() {
    let mut node = Node::new("protect", &[ONLY_CAT]);
    let app = node.container();
    app.sh("mv /secrets/key /tmp/key; head /tmp/key").denied();
    node.restart_sensor();
    assert_eq!(app.exec("head /tmp/key").ok(), "hunter2");
}

#[test]
fn a_listed_program_of_a_volume_whose_attributes_change_is_listed_no_more() {
    let node = Node::new("protect", &[&ONLY_CAT.replace("/bin/cat", "/tools/cat")]);
    node.scratch.write_executable("tools/cat", fs::read("/usr/bin/cat").unwrap());
    let app = node.docker.container("app", &[&node.volume("tools", "/tools")]);
    app.exec("/tools/cat /secrets/key").ok();
    app.sh("chown 33 /tools/cat; /tools/cat /secrets/key").denied();
}

#[test]
fn only_regular_files_of_real_file_systems_are_guarded() {
    let rules = ["/secrets/", "/dev/null", "/proc/version"]
        .map(|filter| format!("{{filter: {filter}, behavior: block_access}}"));
    let node = Node::new("protect", &rules.each_ref().map(String::as_str));
    let app = node.container();
    app.sh(
        "mkfifo /secrets/pipe; echo x > /secrets/pipe & head /secrets/pipe /dev/null /proc/version",
    )
    .ok();
    app.exec("head /secrets/key").denied();
}

#[test]
fn what_is_brought_under_a_rule_is_guarded_once_the_sensor_has_heard() {
    let node =
        Node::new("protect", &["{filter: /v/d/, behavior: block_access, applications: [/bin/cp]}"]);
    for (n, (script, path)) in [
        ("mkdir /v/new; cp /secrets/key /v/new; rm -r /v/d; mv /v/new /v/d", "/v/d/key"),
        ("ln -s /secrets/key /v/d/link", "/secrets/key"),
        ("mv /v/d /v/old; mkdir /v/d; cp /secrets/key /v/d", "/v/d/key"),
    ]
    .into_iter()
    .enumerate()
    {
        node.scratch.directory(&format!("v{n}/d"));
        let app = node.docker.container("app", &[&node.volume(&format!("v{n}"), "/v")]);
        app.sh(script).ok();
        node.sensor.flush();
        app.exec(&format!("head {path}")).denied();
    }
}

#[test]
fn an_open_of_a_file_under_a_write_lease_is_lost_and_counted() {
    let rule = "{filter: /secrets/, behavior: block_access, applications: [/bin/cat, /bin/probe]}";
    let node = Node::with(&Image::debian(), |it| {
        it.policy(&policy("protect", &[rule])).flags(&[LONG_STALL_TIMEOUT])
    });
    let app = node.docker.container("app", &[&node.volume("flags", "/flags")]);
    let lost = || node.sensor.metric(r#"fanward_events_lost_total{stage="kernel"}"#);
    let lease = "probe lease write /secrets/key /flags/leased";
    let flag = |name| node.scratch.path(name);
    thread::scope(|scope| {
        scope.spawn(|| app.exec(lease).ok());
        eventually("it is leased", || flag("flags/leased").exists());
        app.exec("cat /secrets/key").denied();
        fs::remove_file(flag("flags/leased")).unwrap();
    });
    eventually("the gate has counted it", || lost() == 1);
    assert_eq!(app.exec("cat /secrets/key").ok(), "hunter2");

    node.sensor.reload(&policy("monitor", &[ONLY_CAT]));
    let script =
        format!("touch /flags/wait; while [ -e /flags/wait ]; do sleep 0.05; done; {lease}");
    thread::scope(|scope| {
        scope.spawn(|| app.sh(&script).ok());
        eventually("the shell runs", || flag("flags/wait").exists());
        // So the lease is there before the event is read.
        node.sensor.signal(Signal::STOP);
        fs::remove_file(flag("flags/wait")).unwrap();
        eventually("it is leased", || flag("flags/leased").exists());
        node.sensor.signal(Signal::CONT);
        eventually("the observer has counted it", || lost() == 2);
        fs::remove_file(flag("flags/leased")).unwrap();
    });
}
