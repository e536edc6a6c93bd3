//! Incidents say what has changed, also where no event tells of it and while no sensor runs.

use std::{fs, os::unix::fs::PermissionsExt as _, process::Command};

use rustix::process::Signal;

use crate::node::*;

const CONF: &str = "{filter: /conf/, behavior: monitor_change}";
const WITH_DIFF: &str = "{filter: /conf/, behavior: monitor_change, diff: true}";

fn image() -> Image {
    (Image::debian()
        .file("/conf/app.conf", "one\n")
        .file("/conf/other", "")
        .file("/conf/below/a", ""))
    .file("/opt/target", "")
    .symlink("/conf/link", "/opt/target")
    .symlink("/conf/inner", "app.conf")
}

fn node(rule: &str, flags: &[&str]) -> Node {
    Node::with(&image(), |launch| launch.policy(&policy("monitor", &[rule])).flags(flags))
}

#[test]
fn each_change_says_what_was_before_it() {
    let cases = [
        (
            "chmod 4755 /conf/app.conf",
            json!({"operation": "attribute", "file_mode_before": "0644", "file_mode": "4755", "file_attributes_changed": ["mode"]}),
        ),
        (
            "chown 33:34 /conf/app.conf",
            json!({"file_uid_before": 0, "file_uid": 33, "file_gid_before": 0, "file_gid": 34, "file_attributes_changed": ["uid", "gid"]}),
        ),
        (
            "chmod 1777 /conf",
            json!({"file_path": "/conf", "file_mode_before": "0755", "file_mode": "1777"}),
        ),
        (
            "chown -h 33 /conf/link",
            json!({"file_path": "/conf/link", "file_uid_before": 0, "file_uid": 33, "link_target": "/opt/target"}),
        ),
        (
            "echo more >> /conf/app.conf",
            json!({"operation": "write", "file_size_before": 4, "file_size": 9, "file_attributes_changed": null, "file_diff": null}),
        ),
        (
            "rm /conf/app.conf",
            json!({"operation": "delete", "file_size_before": 4, "file_mode_before": "0644", "file_mode": null}),
        ),
        (
            "probe create-unnamed /conf new",
            json!({"operation": "create", "file_path": "/conf/new", "file_sha256": sha256("new")}),
        ),
    ];
    for flags in [&[][..], &["--inotify"]] {
        let node = node(CONF, flags);
        let apps = cases.each_ref().map(|(script, _)| {
            let app = node.container();
            app.sh(script).ok();
            app
        });
        node.sensor.flush();
        for (app, (script, expected)) in apps.iter().zip(&cases) {
            let all = node.sensor.incidents(&json!({"workload_id": app.id}));
            assert!(
                all.len() == 1 && node.sensor.incidents(expected).contains(&all[0]),
                "{flags:?} {script}: {all:#?}"
            );
        }
    }
}

#[test]
fn a_symlink_s_change_is_reported_and_its_old_target_loses_the_name() {
    for filter in
        ["/conf/", "/conf/link", "/conf/li*", "/conf/, recursive: true", "/*/link", "/conf/link/"]
    {
        let node = node(&format!("{{filter: {filter}, behavior: monitor_change}}"), &[]);
        let [moved, deleted] = [node.container(), node.container()];
        moved.sh("ln -sfn /tmp /conf/link").ok();
        deleted.sh("rm /conf/link").ok();
        let link = json!({"file_path": "/conf/link", "link_target_before": "/opt/target"});
        node.sensor.flush();
        assert_eq!(node.sensor.incidents(&link).len(), 2, "{filter}");
        node.sensor.incident(&json!({"workload_id": moved.id, "operation": "link", "link_target": "/tmp", "proc_name": "ln"}));
        node.sensor.incident(
            &json!({"workload_id": deleted.id, "operation": "delete", "link_target": null}),
        );
        for app in [&moved, &deleted] {
            app.sh("echo x >> /opt/target").ok();
        }
        node.sensor.flush();
        assert_eq!(node.sensor.count(&json!({})), 2, "{filter}");
    }
}

#[test]
fn deleting_a_symlink_does_not_free_its_target_from_a_blocking_rule() {
    let node = Node::with(&image(), |it| {
        it.policy(&policy("protect", &["{filter: /conf/link, behavior: block_access}"]))
    });
    let app = node.container();
    app.sh("rm /conf/link").ok();
    node.sensor.incident(&json!({"operation": "delete", "file_path": "/conf/link"}));
    app.exec("cat /opt/target").denied();
}

#[test]
fn a_store_through_a_mapping_that_has_outlived_its_descriptor_is_reported() {
    let node = node(CONF, &[]);
    node.scratch.write("volume/app.conf", "one\n");
    let apps = [
        (node.container(), "/conf/app.conf"),
        (node.docker.container("app", &[&node.volume("volume", "/conf")]), "/conf/app.conf"),
        (node.container(), "/usr/bin/tac"),
    ];
    for (app, path) in &apps {
        app.sh(&format!("probe write-mapped-late {path} /tmp/closed > /dev/null 2>&1 &")).ok();
        eventually("it is closed", || app.sh("test -e /tmp/closed").code == Some(0));
    }
    node.sensor.flush();
    apps.iter().for_each(|(app, _)| drop(app.exec("rm /tmp/closed").ok()));
    for (app, path) in &apps {
        let incident = node.sensor.incident(&json!({"workload_id": app.id}));
        let found =
            ["operation", "file_path", "detected", "proc_pid"].map(|key| incident[key].clone());
        assert_eq!(found, [json!("write"), json!(path), json!("by_recheck"), Value::Null]);
    }
    assert_eq!(
        node.sensor
            .count(&json!({"file_sha256_before": sha256("one\n"), "file_sha256": sha256("#ne\n")})),
        2
    );
}

#[test]
fn what_has_changed_while_no_sensor_ran_is_reported_once() {
    let host = Scratch::new();
    host.write("etc/passwd", "root\n");
    let mut node = node(WITH_DIFF, &["--host-root", &host.arg("")]);
    let app = node.container();
    app.sh("echo reported > /conf/seen; chmod 600 /conf/seen").ok();
    node.sensor.stop();
    app.sh("echo two > /conf/app.conf; rm /conf/other; echo new > /conf/new; ln -sfn /tmp /conf/inner; chmod 700 /conf/below /conf/seen
        cp /bin/true /bin/tac; touch -r /bin/sed /tmp/time; probe write-mapped /bin/sed; touch -r /tmp/time /bin/sed").ok();
    host.write("etc/passwd", "root\nevil\n");
    node.sensor = node.sensor.launch.start();
    let expected = [
        json!({"operation": "write", "file_path": "/conf/app.conf", "file_sha256_before": sha256("one\n"), "file_sha256": sha256("two\n"),
            "file_diff": "--- /conf/app.conf\n+++ /conf/app.conf\n@@ -1 +1 @@\n-one\n+two\n"}),
        json!({"operation": "delete", "file_path": "/conf/other"}),
        json!({"operation": "create", "file_path": "/conf/new"}),
        json!({"operation": "link", "file_path": "/conf/inner", "link_target_before": "app.conf", "link_target": "/tmp"}),
        json!({"operation": "attribute", "file_path": "/conf/seen", "file_mode_before": "0600", "file_mode": "0700"}),
        json!({"operation": "attribute", "file_path": "/conf/below", "file_mode_before": "0755", "file_mode": "0700"}),
        json!({"operation": "write", "file_path": "/usr/bin/tac"}),
        json!({"operation": "attribute", "file_path": "/usr/bin/sed"}),
        json!({"name": "Host.FileAccess.Violation", "file_path": "/etc/passwd", "file_size_before": 5, "file_size": 10}),
    ];
    node.sensor.flush();
    expected.iter().for_each(|it| drop(node.sensor.incident(it)));
    let at_start = node.sensor.count(&json!({"detected": "at_start", "proc_pid": null}));
    assert_eq!([at_start, node.sensor.count(&json!({}))], [expected.len() as u64; 2]);

    // Nor is anything repeated after a kill.
    node.restart_sensor();
    app.sh("echo three > /conf/app.conf").ok();
    node.sensor.incident(&json!({"file_sha256": sha256("three\n")}));
    node.sensor.flush();
    assert_eq!(node.sensor.count(&json!({})), 1);
    node.sensor.daemon.signal(Signal::KILL);
    node.sensor.daemon.wait();
    node.sensor = node.sensor.launch.start();
    node.sensor.flush();
    assert_eq!(node.sensor.count(&json!({})), 0);
    let database = fs::metadata(node.sensor.launch.state_dir().join("baselines.db")).unwrap();
    assert_eq!(database.permissions().mode() & 0o777, 0o600);
}

#[test]
fn damaged_baselines_are_left_alone_and_cost_nothing_else() {
    let launch = Launch::new(FANWARD, &Scratch::new());
    fs::create_dir_all(launch.state_dir()).unwrap();
    fs::write(launch.state_dir().join("baselines.db"), [b'x'; 4096]).unwrap();
    let sensor = launch.start();
    eventually("it says so", || {
        sensor.degraded("baselines").contains("baselines.db; it was not changed")
    });
    assert!(sensor.is_ready());
}

#[test]
fn a_container_is_armed_while_its_baseline_cannot_be_read() {
    let node = Node::with(&image(), |launch| {
        launch.policy(&policy("protect", &[NOBODY])).flags(&["--hold-timeout=0"])
    });
    let _stuck = delay(&node.sensor, "baselines", "futex:delay_exit=120s");
    // The sensor looks for a stored baseline only if it finds the container running.
    node.sensor.signal(Signal::STOP);
    let app = node.container();
    node.sensor.signal(Signal::CONT);
    node.sensor.workload(&app.id, "armed");
    app.exec("cat /secrets/key").denied();
    eventually("it gives up", || node.sensor.degraded("baselines").contains("not read in time"));
    let log = node.sensor.daemon.log();
    assert!(log.split("not read in time").next().unwrap().contains("armed a container"), "{log}");
}

#[test]
fn a_diff_shows_the_lines_and_no_secret() {
    let node = node(CONF, &[]);
    let app = node.container();
    node.sensor.reload(&policy("monitor", &[WITH_DIFF, ONLY_CAT]));
    app.sh("printf 'one\\npassword = %sfish\\n\\033[2J\\n' sword > /conf/app.conf").ok();
    let incident = node.sensor.incident(&json!({"file_path": "/conf/app.conf"}));
    assert_eq!(
        incident["file_diff"],
        "--- /conf/app.conf\n+++ /conf/app.conf\n@@ -1,0 +2,2 @@\n+password = ***\n+\x1b[2J\n"
    );
    let plain = node.sensor.cli(&["incidents"]).ok();
    assert!(plain.contains("    +password = ***\n") && !plain.contains('\x1b'), "{plain}");
    let line =
        format!("{FANWARD} incidents --state-dir {}", node.sensor.launch.state_dir().display());
    let coloured =
        Command::new("script").args(["-qec", &line, "/dev/null"]).env_remove("NO_COLOR").run().ok();
    assert!(
        coloured.contains("\x1b[32m+password = ***\x1b[0m") && !coloured.contains("\x1b[2J"),
        "{coloured}"
    );

    // A secret gains no diff from a second name.
    app.sh("mv /secrets/key /conf/moved; truncate -s 1M /conf/other; cp /bin/true /conf/below/x; cp /bin/true /conf/app.conf").ok();
    node.sensor.flush();
    app.sh("echo more >> /conf/moved").ok();
    node.sensor.incident(&json!({"file_path": "/conf/other", "file_diff": null, "reason": "no diff: the file has more than 64 KiB"}));
    node.sensor.incident(
        &json!({"operation": "write", "file_path": "/secrets/key", "file_sha256": null, "file_diff": null}),
    );
    assert!(
        ["hunter2", "swordfish"].iter().all(|secret| !node.sensor.daemon.stdout().contains(secret))
    );

    let refused = node.scratch.write(
        "refused.yaml",
        policy("monitor", &["{filter: /a, behavior: block_access, diff: true}"]),
    );
    assert!(fanward(&["policy", "check"]).arg(refused).run().stderr.contains("`diff` would show"));
}

#[test]
fn a_secret_file_has_a_keyed_digest_in_the_place_of_its_hash_and_its_size() {
    let image = image().file("/opt/pin", "111111").symlink("/secrets/pin", "/opt/pin");
    let rules = [
        WITH_DIFF,
        "{filter: /secrets/, recursive: true, behavior: block_access}",
        "{filter: /opt/pin, behavior: block_write}",
    ];
    let mut node = Node::with(&image, |launch| launch.policy(&policy("monitor", &rules)));
    let app = node.container();
    let mut incidents = Vec::new();
    for script in
        ["printf 222222 > /opt/pin", "printf 111111 > /opt/pin", "mv /secrets/key /conf/key"]
    {
        app.sh(script).ok();
        node.sensor.flush();
    }
    incidents.extend(node.sensor.incidents(&json!({})));
    node.sensor.stop();
    app.sh("printf 222222 > /opt/pin; mv /conf/key /conf/again").ok();
    node.sensor = node.sensor.launch.start();
    node.sensor.flush();
    incidents.extend(node.sensor.incidents(&json!({})));

    let all = json!(incidents).to_string();
    let key = node.sensor.launch.state_dir().join("digest-key");
    for secret in ["file_sha256", "file_size", "hunter2", fs::read_to_string(&key).unwrap().trim()]
    {
        assert!(!all.contains(secret), "{secret} in {incidents:#?}");
    }
    assert_eq!(fs::metadata(key).unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(node.sensor.count(&json!({"detected": "at_start"})), 3);
    let writes = Value::from_iter(incidents.into_iter().filter(|it| it["operation"] == "write"));
    let [before, after] = ["file_hmac_before", "file_hmac"].map(|field| column(&writes, field));
    let [one, two] = [&before[0], &after[0]];
    assert!(one != two && *one != sha256("111111"));
    assert_eq!([&before, &after], [&json!([one, two, one]), &json!([two, one, two])]);
}

#[test]
fn a_large_file_is_hashed_for_a_store_that_leaves_its_times_and_not_for_an_ignored_program() {
    let rules = [
        "{filter: /data/table, behavior: monitor_change}",
        "{filter: /data/ignored, behavior: monitor_change, ignore_changes_by: [/usr/bin/probe, /bin/sh]}",
    ];
    let node = Node::new("monitor", &rules);
    let contents = "x".repeat(4 << 20);
    ["table", "ignored"]
        .iter()
        .for_each(|name| drop(node.scratch.write(&format!("volume/{name}"), &contents)));
    let io = format!("/proc/{}/io", node.sensor.pid());
    let read = || -> usize {
        fs::read_to_string(&io).unwrap().split_whitespace().nth(1).unwrap().parse().unwrap()
    };
    let at_start = read();
    let app = node.docker.container("app", &[&node.volume("volume", "/data")]);
    eventually("both have their first hash", || read() - at_start >= 2 * contents.len());

    let before = read();
    app.sh(
        "probe open-to-write /data/ignored 100; for i in 1 2 3 4 5; do echo >> /data/ignored; done",
    )
    .ok();
    node.sensor.flush();
    assert_eq!((read() - before) / contents.len(), 0);
    app.exec("probe write-mapped /data/table").ok();
    node.sensor.flush();
    assert_eq!((read() - before) / contents.len(), 1);
    let changed = sha256(&contents.replacen('x', "#", 1));
    node.sensor.incident(
        &json!({"file_path": "/data/table", "proc_name": "probe", "file_sha256": changed}),
    );
    assert_eq!(node.sensor.count(&json!({})), 1);
}
