//! Each cell of the outcome table.

use crate::node::*;

const WRITERS: &str =
    "{filter: /data/, behavior: block_write, applications: [/bin/truncate], number: 19}";

/// The cells that are the same in every mode.
fn changes_are_reported_and_allowed_reads_are_not(mode: &str) {
    let node =
        Node::new(mode, &[&ONLY_CAT.replace("/bin/cat", "/bin/cat, /bin/truncate"), WATCH_DATA]);
    let app = node.container();
    assert_eq!(app.exec("cat /secrets/key").ok(), "hunter2");
    assert_eq!(app.exec("head /data/config /etc/passwd").ok().lines().nth(1), Some("one"));
    app.exec("truncate -s 1 /secrets/key /data/config /etc/passwd").ok();
    node.sensor.flush();

    let incidents = node.sensor.incidents(&json!({}));
    let paths: Vec<_> = incidents.iter().map(|incident| &incident["file_path"]).collect();
    assert_eq!(paths, ["/secrets/key", "/data/config", "/etc/passwd"]);
    let write = json!({"operation": "write", "action": "violate", "level": "Warning", "mode": mode, "proc_path": "/usr/bin/truncate", "message": "File was modified."});
    assert_eq!(node.sensor.count(&write), 3);
    assert_eq!([&incidents[0]["rule_number"], &incidents[1]["rule_number"]], [17, 18]);
    assert_eq!([&incidents[1]["group"], &incidents[2]["group"]], ["containers", "nv.app"]);
}

#[test]
fn changes_in_discover() {
    changes_are_reported_and_allowed_reads_are_not("discover");
}

#[test]
fn changes_in_monitor() {
    changes_are_reported_and_allowed_reads_are_not("monitor");
}

#[test]
fn changes_in_protect() {
    changes_are_reported_and_allowed_reads_are_not("protect");
}

#[test]
fn discover_learns_another_application() {
    let node = Node::new("discover", &[ONLY_CAT]);
    assert_eq!(node.container().exec("head /secrets/key").ok(), "hunter2");
    node.sensor.flush();
    assert_eq!(node.learned(), json!(["/bin/cat", "/usr/bin/head"]));
    assert_eq!(node.sensor.metric("fanward_decisions_total"), 0, "an open waited");
    assert_eq!(node.sensor.count(&json!({})), 0);
}

#[test]
fn monitor_reports_another_application() {
    let node = Node::new("monitor", &[ONLY_CAT]);
    let app = node.container();
    assert_eq!(app.exec("head /secrets/key").ok(), "hunter2");
    node.sensor.incident(&json!({
        "action": "violate", "operation": "open", "level": "Warning", "message": "File was accessed.", "mode": "monitor",
        "file_path": "/secrets/key", "rule_number": 17, "proc_path": "/usr/bin/head", "workload_id": app.id,
    }));
    assert_eq!(node.sensor.metric("fanward_decisions_total"), 0, "an open waited");
}

#[test]
fn protect_denies_another_application_and_says_who_where_and_why() {
    let node = Node::new("protect", &[ONLY_CAT]);
    let app = node.docker.container("app", &["--name=web"]);
    app.sh("head -n 1 /secrets/key API_TOKEN=abc; exit").denied();

    let incident = node.sensor.incident(&json!({
        "seq": 1, "name": "Container.FileAccess.Violation", "level": "Critical", "action": "deny", "operation": "open",
        "message": "File access was denied.", "count": 1, "mode": "protect",
        "file_path": "/secrets/key", "group": "containers", "rule_number": 17, "rule_filter": "/secrets/",
        "workload_id": app.id, "workload_name": "web", "workload_image": "app", "workload_service": "app",
        "proc_name": "head", "proc_path": "/usr/bin/head", "proc_cmd": "head -n *** /secrets/key API_TOKEN=***",
        "proc_real_uid": 0, "proc_effective_uid": 0, "proc_effective_user": "root",
        "proc_parent_name": "sh", "proc_parent_path": "/usr/bin/dash",
    }));
    // The runtime above the shell belongs to the host.
    assert_eq!(column(&incident["proc_ancestors"], "path"), json!(["/usr/bin/dash"]));
    assert_eq!(node.sensor.get("/v1/log/incident")["incidents"], json!([incident]));
    assert_eq!(node.sensor.metric(r#"fanward_incidents_total{action="deny",operation="open"}"#), 1);
    assert_eq!(node.sensor.metric(r#"fanward_decisions_total{verdict="deny"}"#), 1);
    assert_eq!(
        node.sensor.metric("fanward_decision_duration_seconds_count"),
        node.sensor.metric("fanward_decisions_total")
    );
    assert_eq!(node.sensor.metric(r#"fanward_containers{mode="protect",state="armed"}"#), 1);
}

#[test]
fn an_empty_list_allows_nobody_a_star_everybody_and_the_most_specific_decides() {
    let rules = [
        "{filter: /secrets, behavior: block_access}",
        "{filter: /secrets/*.pub, behavior: block_access, applications: ['*']}",
    ];
    let node = Node::with(&Image::debian().file("/secrets/key.pub", "public"), |launch| {
        launch.policy(&policy("protect", &rules))
    });
    let app = node.container();
    app.exec("cat /secrets/key").denied();
    assert_eq!(app.exec("tac /secrets/key.pub").ok(), "public");
}

#[test]
fn two_containers_of_one_image_obey_their_own_rules() {
    let group = |tier, application| {
        format!(
            "{{name: {tier}, mode: protect, criteria: [{{key: tier, op: '=', value: {tier}}}], rules: [{{filter: /secrets/key, behavior: block_access, applications: [{application}]}}]}}"
        )
    };
    let text = format!(
        "{{version: 1, groups: [{}, {}]}}",
        group("front", "/bin/cat"),
        group("back", "/bin/head")
    );
    let node = Node::with(&Image::debian(), |launch| launch.policy(&text));
    let [front, back, other] = ["tier=front", "tier=back", "tier=none"]
        .map(|label| node.docker.container("app", &["--label", label]));
    for (container, allowed, denied, group) in
        [(&front, "cat", "head", "front"), (&back, "head", "cat", "back")]
    {
        container.exec(&format!("{allowed} /secrets/key")).ok();
        container.exec(&format!("{denied} /secrets/key")).denied();
        node.sensor
            .incident(&json!({"workload_id": container.id, "proc_name": denied, "group": group}));
    }
    other.exec("tac /secrets/key").ok();
}

#[test]
fn block_write_in_protect_denies_writers_and_leaves_readers_alone() {
    let node = Node::new("protect", &[WRITERS]);
    let app = node.container();
    app.sh("echo two >> /data/config").denied();
    app.sh("echo two > /data/config").denied();
    app.exec("probe write-mapped /data/config").denied();
    assert_eq!(app.sh("head /data/config; probe open-in-thread /data/config").ok(), "one");
    app.exec("probe open-by openat2 2 /data/config").denied();
    app.exec("truncate -s 2 /data/config").ok();
    node.sensor.flush();
    assert_eq!(node.sensor.count(&json!({"action": "deny", "rule_number": 19})), 4);
    assert_eq!(node.sensor.count(&json!({"action": "violate"})), 1);
}

#[test]
fn block_write_in_monitor_reports_the_opener_and_in_discover_learns_it() {
    let node = Node::new("monitor", &[WRITERS]);
    let app = node.container();
    // The shell opens the file, and the listed program closes it.
    let script =
        "head /data/config; truncate -s 1 /data/config; truncate -s 1 /data/config >> /data/config";
    app.sh(script).ok();
    node.sensor.incident(&json!({"operation": "open"}));
    node.sensor.reload(&policy("discover", &[WRITERS]));
    app.sh(script).ok();
    node.sensor.flush();
    assert_eq!(node.learned(), json!(["/bin/truncate", "/usr/bin/dash"]));
    assert_eq!(node.sensor.count(&json!({"operation": "open"})), 1);
    assert_eq!(
        node.sensor.count(
            &json!({"operation": "open", "action": "violate", "proc_path": "/usr/bin/dash"})
        ),
        1
    );
}

#[test]
fn block_write_denies_no_read_of_an_opener_that_is_short_of_cpu_under_load() {
    let node = Node::new("protect", &[WRITERS]);
    let app = node.container();
    // At the lowest priority beside busy loops, an opener stays runnable for long.
    let script = "(while [ ! -e /tmp/done ]; do :; done) & (while [ ! -e /tmp/done ]; do :; done) & probe idle open /data/config 100 || failed=1; touch /tmp/done; exit ${failed:-0}";
    app.sh(script).ok();
}
