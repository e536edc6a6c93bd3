//! Deny, suggest, apply, allowed.

use std::fs;

use testbed::Auditd;

use crate::node::*;

#[test]
fn from_a_real_audit_log_in_each_of_its_forms() {
    let auditd = Auditd::start(&Scratch::new());
    // The log has other tests' records too. This number is this test's alone, and is 0x1001.
    let text = policy("protect", &[&ONLY_CAT.replace("17", "4097")]);
    let node = Node::with(&Image::debian(), |launch| launch.policy(&text));
    let app = node.container();
    app.sh("cd /secrets; head key").denied();
    app.sh("ln /secrets/key /tmp/other; tac /tmp/other").denied();
    node.sensor.incident(&json!({"proc_name": "tac"}));
    eventually("both are logged", || {
        auditd.events_of(4097).iter().filter(|event| event.contains("PROCTITLE")).count() == 2
    });

    let suggest = |log: &str, more: &[&str]| {
        let file = node.scratch.write("some.log", log).display().to_string();
        node.sensor.cli(&[&["suggest", "--json", "--audit-log", &file], more].concat())
    };
    let allowed = |output: testbed::Output| {
        serde_json::from_str::<Value>(&output.ok()).unwrap()["allow"].take()
    };
    let raw = fs::read_to_string(auditd.log()).unwrap();
    for log in [&raw, &auditd.search(&[]), &auditd.search(&["-i"]), &auditd.search(&["--raw"])] {
        let both = json!([{"rule": 4097, "applications": ["/usr/bin/head", "/usr/bin/tac"]}]);
        assert_eq!(allowed(suggest(log, &[])), both, "{log}");
    }
    // With no sensor to confirm it, the record of the other name could be anybody's.
    assert_eq!(
        allowed(suggest(&raw, &["--policy", &node.scratch.arg("p.yaml")]))[0]["applications"],
        json!(["/usr/bin/head"])
    );
    let foreign = suggest(&raw.replace("obj_trust=2", "obj_trust=0"), &[]);
    assert!(foreign.stderr.contains("another fanotify user's"), "{foreign:?}");
    assert_eq!(allowed(foreign), json!([]));

    let change = node.sensor.cli(&["suggest", "--audit-log", &auditd.log().to_string_lossy()]).ok();
    app.exec("head /secrets/key").denied();
    node.sensor.reload(&format!("{text}{change}"));
    assert_eq!(app.sh("head /secrets/key; tac /tmp/other").ok(), "hunter2\nhunter2");
    app.exec("sed p /secrets/key").denied();
}

#[test]
fn from_incidents_it_allows_one_applet_in_one_service() {
    let text = policy("protect", &[ONLY_CAT]);
    let node = Node::with(&Image::busybox(), |launch| launch.policy(&text));
    let [app, other] = ["app", "other"].map(|name| {
        node.docker.container("app", &[&format!("--label=io.neuvector.service.name={name}")])
    });
    app.exec("head /secrets/key").denied();
    node.sensor.incident(&json!({"action": "deny"}));
    let change = node.sensor.cli(&["suggest"]).ok();
    assert!(
        change.ends_with("  - rule: 17\n    service: \"nv.app\"\n    callers: [{\"application\":\"head\",\"origin\":\"exec\"}]"),
        "{change}"
    );
    node.sensor.reload(&format!("{text}{change}"));
    assert_eq!(app.exec("head /secrets/key").ok(), "hunter2");
    let again = node.sensor.cli(&["suggest"]);
    assert!(again.stderr.contains("nothing to allow"), "{again:?}");
    app.exec("tac /secrets/key").denied();
    other.exec("head /secrets/key").denied();
}

#[test]
fn a_rule_from_the_api_is_amended_over_the_api() {
    let node = Node::with(&Image::debian(), |launch| launch);
    let app = node.container();
    let sensor = &node.sensor;
    sensor
        .configure(
            "PATCH",
            "/v1/file_monitor/nv.app",
            json!({"add_filters": [{"filter": "/secrets/", "behavior": "block_access"}]}),
        )
        .ok();
    sensor.cli(&["mode", "app", "protect"]).ok();
    app.exec("head /secrets/key").denied();
    sensor.incident(&json!({"action": "deny"}));
    let shown = sensor.cli(&["suggest"]).ok();
    assert!(shown.contains("/v1/policy/allow") && shown.contains("allow: []"), "{shown}");
    sensor
        .call("POST", "/v1/policy/allow", &sensor.cli(&["suggest", "--json"]).ok().parse().unwrap())
        .ok();
    assert_eq!(app.exec("head /secrets/key").ok(), "hunter2");
}

#[test]
fn one_suggestion_satisfies_every_rule_that_has_denied() {
    let other = "---\n{version: 1, groups: [{name: nv.app, rules: [{filter: /secrets/key, behavior: block_access, number: 18}]}]}\n";
    let text = policy("protect", &[ONLY_CAT]) + other;
    let node = Node::with(&Image::debian(), |launch| launch.policy(&text));
    let app = node.container();
    app.exec("head /secrets/key").denied();
    let change = node.sensor.cli(&["suggest"]).ok();
    node.sensor.incident(&json!({"rule_number": 18, "other_rule_numbers": [17]}));
    node.sensor.reload(&format!("{text}{change}"));
    app.exec("head /secrets/key").ok();
}
