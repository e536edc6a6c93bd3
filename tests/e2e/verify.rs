//! `fanward verify` proves that rules are in force, and fails where they are not.

use std::{fs, os::unix::fs::MetadataExt as _, process::Command};

use crate::node::*;

const RULES: [&str; 4] = [
    ONLY_CAT,
    "{filter: /etc/group, behavior: block_write, audit: true, number: 19}",
    "{filter: /etc/typo, behavior: block_access, number: 20}",
    WATCH_DATA,
];

/// The exit status, and each rule's result by its number.
fn verify(sensor: &Sensor, workload: &str) -> (Option<i32>, Value) {
    let output = sensor.cli(&["verify", workload, "--json"]);
    let reply: Value = output.stdout.parse().unwrap_or_else(|_| panic!("{output:?}"));
    let rules = reply["workloads"][0]["rules"].as_array().unwrap().iter();
    let result = |rule: &Value| rule.get("reason").unwrap_or(&rule["result"]).clone();
    (output.code, rules.map(|rule| (rule["number"].to_string(), result(rule))).collect())
}

/// Takes a mark off behind the sensor's back.
fn unmark(node: &Node, app: &Container, path: &str) {
    let path = format!("/proc/{}/root{path}", app.pid());
    let probe = node.scratch.stand_in("probe");
    Command::new(probe).args(["unmark", &node.sensor.pid().to_string(), &path]).run().ok();
}

#[test]
fn it_proves_each_blocking_rule_and_leaves_no_trace() {
    for mode in ["protect", "monitor", "discover"] {
        let node = Node::new(mode, &RULES);
        let app = node.docker.container("app", &["--name=web"]);
        let times = || {
            let key = fs::metadata(format!("/proc/{}/root/secrets/key", app.pid())).unwrap();
            [key.atime_nsec(), key.mtime_nsec(), key.ctime_nsec()]
        };
        let before = times();
        let expected = json!({"17": "proved", "19": "proved", "20": "no_file"});
        assert_eq!(verify(&node.sensor, "web"), (Some(0), expected));
        let brief = node.sensor.cli(&["verify"]).ok();
        assert!(brief.starts_with("no file: in the group containers, /etc/typo (20)\n"), "{brief}");
        let table = node.sensor.cli(&["verify", "--all"]).ok();
        let row = table.lines().find(|line| line.contains(" 17 ")).unwrap();
        let words: Vec<_> = row.split_whitespace().take(6).collect();
        assert_eq!(words, ["web", mode, "17", "/secrets/", "proved", "/secrets/key"]);
        assert_eq!(row.contains("only protect denies"), mode != "protect");
        let caveat = if mode == "protect" { "" } else { ", 1 of them not in protect" };
        let summary =
            format!("1 of 1 passed{caveat}. Rules: 2 proved, 0 failed, 1 proved nothing.");
        assert!(table.ends_with(&summary) && brief.ends_with(&summary), "{table}");

        assert_eq!(times(), before);
        let rule = node.sensor.get("/v1/rule/17")["rule"].take();
        assert_eq!(
            [&rule["allowed"], &rule["denied"], &rule["learned"]],
            [&json!(0), &json!(0), &json!({})]
        );
        let missing = node.sensor.cli(&["verify", "nobody"]);
        assert!(
            missing.code == Some(1)
                && missing.stderr.contains("no running container is called nobody")
        );
        node.sensor.flush();
        assert_eq!(node.sensor.count(&json!({})), 0);
    }
}

#[test]
fn proving_nothing_is_no_pass() {
    let node = Node::new("protect", &[ONLY_CAT]);
    let assert_fails = |arguments: &[&str], line: &str, cause: &str| {
        let output = node.sensor.cli(arguments);
        let end = format!("FAILED: nothing was proved, because {cause}");
        let says_why = output.stdout.contains(line) && output.stdout.contains(&end);
        assert!(output.code == Some(1) && says_why, "{output:?}");
    };
    assert_fails(&["verify"], "0 of 0 passed", "no container is running");

    node.docker.container("app", &["--name=web"]);
    let locked_typo = "{filter: /etc/typo, behavior: block_write, deny_changes: true}";
    for (policy, line, cause) in [
        (
            policy("protect", &[RULES[2], locked_typo]),
            "2 proved nothing",
            "no blocking rule covers",
        ),
        (policy("protect", &[WATCH_DATA]), "1 had nothing to prove", "no blocking rule selects"),
        (
            policy("discover", &["{filter: /tmp/, behavior: block_drift}"]),
            "1 proved nothing",
            "block_drift does nothing in discover",
        ),
        (
            protecting("container", "=", "db", ONLY_CAT),
            "no guarded container: the rules of chosen",
            "no blocking rule selects",
        ),
    ] {
        node.sensor.reload(&policy);
        assert_fails(&["verify"], line, cause);
    }

    node.docker.container("app", &["--name=db"]);
    let report = node.sensor.cli(&["verify"]).ok();
    assert!(report.contains("1 of 2 passed, 1 had nothing to prove. Rules: 1 proved"), "{report}");
    assert_fails(&["verify", "web"], "0 of 1 passed", "no blocking rule selects");
}

#[test]
fn it_fails_when_a_mark_is_removed_behind_the_sensors_back() {
    let node = Node::new("protect", &RULES[..2]);
    let [app, other] = [(); 2].map(|()| node.container());
    assert_eq!(verify(&node.sensor, &app.id).0, Some(0));

    unmark(&node, &app, "/secrets/key");
    let lost = "the file has lost its mark, so its other names are not guarded";
    assert_eq!(verify(&node.sensor, &app.id), (Some(1), json!({"17": lost, "19": "proved"})));
    unmark(&node, &app, "/secrets");
    let unseen = "the open did not reach the gate";
    assert_eq!(verify(&node.sensor, &app.id), (Some(1), json!({"17": unseen, "19": "proved"})));
    assert_eq!(app.exec("head /secrets/key").ok(), "hunter2", "the failure is real");

    assert_eq!(verify(&node.sensor, &other.id).0, Some(0));
    let all = node.sensor.cli(&["verify"]);
    assert!(
        all.code == Some(1)
            && all.stdout.contains("FAILED")
            && all.stdout.contains("1 of 2 passed"),
        "{all:?}"
    );
}

#[test]
fn outside_protect_it_fails_when_opens_are_not_seen() {
    // The mount-wide mark of a recursive rule would still tell of the open.
    let node = Node::new("monitor", &[&ONLY_CAT.replace("number", "recursive: false, number")]);
    let app = node.container();
    for path in ["/secrets/key", "/secrets"] {
        unmark(&node, &app, path);
    }
    assert_eq!(
        verify(&node.sensor, &app.id),
        (Some(1), json!({"17": "the sensor was not told of the open"}))
    );
}

#[test]
fn it_proves_a_shared_volume_and_a_fuse_volume_for_each_container() {
    let node = Node::new("protect", &[ONLY_CAT]);
    node.scratch.write("shared/key", "");
    node.scratch.write("remote/key", "");
    let fuse = testbed::Fuse::start(&node.scratch, "remote");
    let shared = node.volume("shared", "/secrets");
    for volume in [&shared, &shared, &format!("--volume={}:/secrets", fuse.path.display())] {
        node.docker.container("app", &[volume]);
    }
    let table = node.sensor.cli(&["verify", "--all"]).ok();
    assert_eq!(table.matches("proved  /secrets/key").count(), 3, "{table}");
    assert!(table.ends_with("3 of 3 passed. Rules: 1 proved, 0 failed, 0 proved nothing."));
}
