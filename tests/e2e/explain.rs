//! `fanward explain`, against what the gate does.

use crate::node::*;

#[test]
fn every_explanation_agrees_with_the_open_itself() {
    let writes = "{filter: /data/, behavior: block_write, applications: [/bin/touch], number: 19}";
    let node = Node::new("protect", &[ONLY_CAT, writes]);
    let app = node.docker.container("app", &["--name=web"]);
    app.sh("ln /secrets/key /tmp/hard; ln -s /secrets /tmp/soft; cp /bin/cat /tmp/cat").ok();
    for (program, path, write, rule, reason) in [
        ("cat", "/secrets/key", false, json!(17), "rule 17 lists /bin/cat"),
        (
            "/bin/head",
            "/secrets/key",
            false,
            json!(17),
            "rule 17 does not list this program, and the container is in Protect",
        ),
        ("head", "/tmp/hard", false, json!(17), "does not list"),
        ("head", "/tmp/soft/../secrets/key", false, json!(17), "does not list"),
        ("/tmp/cat", "/secrets/key", false, json!(17), "has changed since the container started"),
        ("head", "/data/config", false, json!(19), "blocks only writes"),
        ("truncate", "/data/config", true, json!(19), "does not list"),
        ("truncate", "/tmp/soft/new", true, json!(17), "does not list"),
        ("touch", "/data/config", true, json!(19), "lists /bin/touch"),
        ("head", "/etc/group", false, json!(null), "no rule covers"),
    ] {
        let options: &[&str] = if write { &["--json", "--write"] } else { &["--json"] };
        let explained = node.sensor.cli(&[&["explain", "web", path, program], options].concat());
        let answer: Value =
            serde_json::from_str(&explained.stdout).unwrap_or_else(|_| panic!("{explained:?}"));
        assert!(
            answer["rule_number"] == rule && answer["reason"].as_str().unwrap().contains(reason),
            "{program} {path}: {answer}"
        );
        let opened = app
            .exec(&format!("{program} {path}{}", if program == "truncate" { " -s0" } else { "" }));
        assert_eq!(
            (explained.code, &answer["allowed"]),
            (opened.code, &json!(opened.code == Some(0))),
            "{opened:?}"
        );
    }
    let shown = node.sensor.cli(&["explain", "web", "/tmp/hard", "head"]).stdout;
    assert!(
        shown.starts_with("denied")
            && shown.contains("17 (fan_info=11)")
            && shown.contains("/secrets/key"),
        "{shown}"
    );
    for (path, program, cause) in [
        ("key", "cat", "not an absolute path"),
        ("/secrets", "cat", "not a regular file"),
        ("/a", "none", "no program `none`"),
    ] {
        assert!(
            node.sensor.cli(&["explain", "web", path, program]).stderr.contains(cause),
            "{cause}"
        );
    }
}

#[test]
fn an_applet_is_explained_as_itself_and_explaining_learns_nothing() {
    let node =
        Node::with(&Image::busybox(), |launch| launch.policy(&policy("monitor", &[ONLY_CAT])));
    let app = node.container();
    let verdict = |program| {
        let question = json!({"workload": app.id, "path": "/secrets/key", "application": program});
        node.sensor.call("POST", "/v1/explain", &question).ok()["verdict"].take()
    };
    assert_eq!(["/bin/cat", "head", "/bin/busybox"].map(verdict), ["allow", "violate", "violate"]);
    node.sensor.reload(&policy("discover", &[ONLY_CAT]));
    assert_eq!(verdict("head"), "learn");
    node.sensor.flush();
    assert_eq!(node.learned(), json!([]));
    assert_eq!(node.sensor.count(&json!({})), 0);
}
