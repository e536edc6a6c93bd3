//! Changing the policy under running containers.

use std::{fs, os::unix::fs::PermissionsExt as _, thread};

use rustix::process::Signal;

use crate::node::*;

#[test]
fn a_changed_file_is_applied_and_a_bad_one_is_not() {
    let node = Node::new("monitor", &[ONLY_CAT]);
    let app = node.container();
    app.exec("head /secrets/key").ok();
    node.sensor.reload(&policy("protect", &[ONLY_CAT]));
    app.exec("head /secrets/key").denied();

    for (bad, cause) in [
        (&*policy("monitor", &["{filtre: /x}"]), "p.yaml:6: unknown key `filtre`"),
        ("", "the file is empty"),
    ] {
        node.sensor.reload(bad);
        assert!(node.sensor.degraded("policy").contains(cause));
        app.exec("head /secrets/key").denied();
    }
    assert_eq!(node.sensor.metric(r#"fanward_policy_reloads_total{result="refused"}"#), 2);

    node.sensor.reload(&policy("monitor", &[ONLY_CAT]));
    assert_eq!(node.sensor.degraded("policy"), "");
    let decisions = node.sensor.metric("fanward_decisions_total");
    app.exec("tac /secrets/key").ok();
    node.sensor.incident(&json!({"proc_name": "tac", "action": "violate"}));
    assert_eq!(
        node.sensor.metric("fanward_decisions_total"),
        decisions,
        "an open waited outside Protect"
    );
}

#[test]
fn a_sensor_starts_with_its_last_valid_policy_until_the_files_are_mended() {
    let mut node = Node::new("monitor", &[ONLY_CAT]);
    let app = node.container();
    node.sensor.reload(&policy("protect", &[ONLY_CAT]));
    let kept = fs::metadata(node.sensor.launch.state_dir().join("last-policy.json")).unwrap();
    assert_eq!(kept.permissions().mode() & 0o777, 0o600);
    for (contents, cause) in
        [(Some(""), "the file is empty"), (Some("groups: ["), "p.yaml"), (None, "No such file")]
    {
        node.sensor.stop();
        match contents {
            Some(text) => drop(node.scratch.write("p.yaml", text)),
            None => fs::remove_file(node.scratch.path("p.yaml")).unwrap(),
        }
        node.sensor = node.sensor.launch.start();
        app.exec("head /secrets/key").denied();
        app.exec("cat /secrets/key").ok();
        let reason = node.sensor.degraded("policy");
        assert!(reason.contains("the last valid policy") && reason.contains(cause), "{reason}");
    }
    node.sensor.reload(&policy("monitor", &[ONLY_CAT]));
    assert_eq!(node.sensor.degraded("policy"), "");
    app.exec("head /secrets/key").ok();
}

#[test]
fn sighup_reloads_a_file_that_has_not_changed() {
    let sensor = Launch::new(FANWARD, &Scratch::new()).policy("version: 1").start();
    sensor.daemon.signal(Signal::HUP);
    eventually("a reload", || {
        sensor.metric(r#"fanward_policy_reloads_total{result="applied"}"#) == 1
    });
}

#[test]
fn no_reload_leaves_an_unguarded_moment() {
    let node = Node::new("protect", &[ONLY_CAT]);
    let app = node.docker.container("app", &[&node.volume("flags", "/flags")]);
    let others = [
        "{filter: /secrets/key, behavior: block_access}",
        "{filter: /*/k*, recursive: true, behavior: block_access, applications: [/bin/head]}",
        ONLY_CAT,
    ];
    let counts = thread::scope(|scope| {
        let hammer = scope.spawn(|| app.exec("probe hammer /secrets/key /flags/stop").ok());
        node.sensor.incident(&json!({"action": "deny"}));
        others
            .iter()
            .cycle()
            .take(9)
            .for_each(|rule| node.sensor.reload(&policy("protect", &[rule])));
        node.scratch.write("flags/stop", "");
        hammer.join().unwrap()
    });
    assert_eq!(node.sensor.metric(r#"fanward_policy_reloads_total{result="applied"}"#), 9);
    assert!(counts.starts_with("0 ") && counts != "0 0", "opened, denied: {counts}");
}
