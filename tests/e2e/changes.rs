//! Every change, with its process and its hashes.

use rustix::fs::XattrFlags;

use crate::node::*;

/// A command, and the one incident that it gives about `/data/config` or beside it.
fn cases() -> Vec<(&'static str, Value)> {
    let config = "/data/config";
    let write = |after: &str| json!({"operation": "write", "file_path": config, "file_sha256_before": sha256("one\n"), "file_sha256": sha256(after)});
    vec![
        ("cp /secrets/key /data/config", write("hunter2\n")),
        ("probe truncate /data/config", write("")),
        ("probe write-mapped /data/config", write("#ne\n")),
        ("cp -l /data/config /tmp/twin", json!({"operation": "link", "file_path": config})),
        (
            "probe create-files /data 1",
            json!({"operation": "create", "file_path": "/data/0", "message": "File created in watched directory."}),
        ),
        (
            "mkdir /data/new",
            json!({"operation": "create", "file_path": "/data/new", "message": "Directory was created."}),
        ),
        (
            "rm /data/config",
            json!({"operation": "delete", "file_path": config, "file_sha256_before": sha256("one\n")}),
        ),
        (
            "mv /data/config /data/new",
            json!({"operation": "rename", "file_path": "/data/new", "file_path_before": config}),
        ),
        (
            "mv /data/config /tmp/gone",
            json!({"operation": "rename", "file_path": config, "message": "File was moved from."}),
        ),
        (
            "mv /secrets/key /data/in",
            json!({"operation": "rename", "file_path": "/data/in", "file_sha256": sha256("hunter2\n"), "file_sha256_before": null}),
        ),
        (
            "ln -s config /data/soft",
            json!({"operation": "link", "file_path": "/data/soft", "message": "File symlink was created."}),
        ),
        ("chmod 600 /data/config", json!({"operation": "attribute", "file_path": config})),
        ("chown 33 /data/config", json!({"operation": "attribute", "file_path": config})),
    ]
}

fn each_change_gives_one_incident(flags: &[&str], names_process: impl Fn(&Value) -> bool) {
    let node = Node::with(&Image::debian(), |launch| {
        launch.policy(&policy("monitor", &[WATCH_DATA])).flags(flags).flags(&[WHOLE_COMMAND_LINES])
    });
    let done: Vec<_> =
        cases().into_iter().map(|(line, expected)| (node.container(), line, expected)).collect();
    for (app, line, _) in &done {
        app.exec(line).ok();
    }
    node.sensor.flush();
    for (app, line, mut expected) in done {
        expected["workload_id"] = json!(app.id);
        expected["proc_cmd"] = if names_process(&json!(line)) { json!(line) } else { Value::Null };
        let all = node.sensor.incidents(&json!({"workload_id": app.id}));
        assert_eq!(
            (node.sensor.count(&expected), all.len()),
            (1, 1),
            "{line}: {expected} is not all of {all:#?}"
        );
    }
}

#[test]
fn each_change_is_reported_with_its_process() {
    each_change_gives_one_incident(&[], |_| true);
}

#[test]
fn inotify_reports_the_same_and_names_those_who_open_to_write() {
    each_change_gives_one_incident(&["--inotify"], |line| {
        line == "cp /secrets/key /data/config" || line == "probe write-mapped /data/config"
    });
}

#[test]
fn a_save_by_rename_is_a_change_to_the_file_which_stays_watched() {
    for flags in [&[][..], &["--inotify"]] {
        let rule = "{filter: /data/config, behavior: monitor_change}";
        let node = Node::with(&Image::debian(), |launch| {
            launch.policy(&policy("monitor", &[rule])).flags(flags)
        });
        let app = node.container();
        for (script, before, after) in [
            ("sed -i s/one/two/ /data/config", Some("one\n"), "two\n"),
            ("echo three >> /data/config", Some("two\n"), "two\nthree\n"),
            // The old file is moved aside, and a new one takes its name. inotify cannot tell that
            // different processes do that, and takes it for one save.
            (
                "cd /data; mv config config~; echo four > config; rm config~",
                flags.first().map(|_| "two\nthree\n"),
                "four\n",
            ),
            ("echo five > /data/.tmp; mv /data/.tmp /data/config", Some("four\n"), "five\n"),
        ] {
            app.sh(script).ok();
            node.sensor.incident(&json!({"operation": "write", "file_path": "/data/config", "file_sha256_before": before.map(sha256), "file_sha256": sha256(after)}));
        }
    }
}

#[test]
fn a_write_through_another_name_is_a_change_to_the_file() {
    let node = Node::new("monitor", &[WATCH_DATA]);
    node.container().sh("ln /data/config /tmp/twin; echo two >> /tmp/twin").ok();
    node.sensor.incident(&json!({"operation": "write", "file_path": "/data/config", "file_sha256": sha256("one\ntwo\n")}));
}

#[test]
fn what_is_made_in_a_new_directory_is_reported_once() {
    let node = Node::new("monitor", &[WATCH_DATA]);
    node.container().exec("probe race-new-directories /data 20").ok();
    node.sensor.flush();
    let files = json!({"operation": "create", "message": "File created in watched directory.", "proc_name": "probe"});
    assert_eq!(node.sensor.count(&files), 20);
    assert_eq!(node.sensor.count(&json!({"message": "Directory was created."})), 60);
}

#[test]
fn neither_an_idle_open_nor_an_ignored_program_is_a_change() {
    let node = Node::new(
        "monitor",
        &["{filter: /data/, behavior: monitor_change, ignore_changes_by: [/bin/sed]}"],
    );
    let app = node.container();
    app.sh("probe open-to-write /data/config; probe open-to-write /bin/tac; sed -i s/one/two/ /data/config").ok();
    app.sh("cp /bin/sed /tmp/sed; /tmp/sed -n 'w /data/out' /data/config").ok();
    node.sensor.flush();
    assert_eq!(node.sensor.count(&json!({"operation": "write", "proc_path": "/tmp/sed"})), 1);
    assert_eq!(node.sensor.count(&json!({})), node.sensor.count(&json!({"proc_path": "/tmp/sed"})));
}

#[test]
fn a_scan_that_overtakes_a_rename_does_not_change_its_kind() {
    for flags in [&[][..], &["--inotify"]] {
        let node = Node::with(&Image::debian(), |launch| {
            launch.policy(&policy("monitor", &[WATCH_DATA])).flags(flags)
        });
        let app = node.docker.container("app", &[&node.volume("data", "/data")]);
        app.sh("cd /data; touch old target last").ok();
        node.sensor.incident(&json!({"file_path": "/data/last"}));
        let held = delay(&node.sensor, "observer", "read:delay_enter=600s");
        let rename =
            |from, to| std::fs::rename(node.scratch.path(from), node.scratch.path(to)).unwrap();
        rename("data/old", "data/moved");
        rename("data/last", "data/target");
        node.sensor.reload(&policy("monitor", &[WATCH_DATA, ONLY_CAT]));
        drop(held);
        node.sensor.incident(&json!({"file_path": "/data/moved", "operation": "rename"}));
        node.sensor
            .incident(&json!({"file_path": "/data/target", "message": "File was replaced."}));
    }
}

#[test]
fn a_directory_that_a_filter_matches_or_names_is_watched_itself() {
    let image = Image::debian().file("/srv/data/sub/a", "").file("/home/me/.ssh/a", "");
    let cases = [
        (
            "chmod 777 /srv/data/sub",
            json!({"file_path": "/srv/data/sub", "file_mode_before": "0755", "file_mode": "0777"}),
        ),
        (
            "chown 33 /srv/data/sub",
            json!({"file_path": "/srv/data/sub", "file_attributes_changed": ["uid"]}),
        ),
        ("chmod 777 /srv/data", json!({"file_path": "/srv/data", "file_mode": "0777"})),
        ("chmod 777 /srv", json!({"file_path": "/srv", "file_mode": "0777"})),
        (
            "rm -r /srv/data/sub",
            json!({"file_path": "/srv/data/sub", "message": "Directory was deleted."}),
        ),
        ("rm -r /srv", json!({"file_path": "/srv/data", "message": "Directory was deleted."})),
        // Under the predefined rules, only the last step is news.
        (
            "touch /usr/bin /srv/data/sub/a; chmod 700 /etc /home/me; chmod 777 /home/me/.ssh",
            json!({"file_path": "/home/me/.ssh", "file_mode": "0777"}),
        ),
    ];
    for flags in [&[][..], &["--inotify"]] {
        let rule = "{filter: /srv/data/*, recursive: false, behavior: monitor_change}";
        let node = Node::with(&image, |it| it.policy(&policy("monitor", &[rule])).flags(flags));
        let apps = cases.each_ref().map(|_| node.container());
        apps.iter().zip(&cases).for_each(|(app, (script, _))| drop(app.sh(script).ok()));
        node.sensor.flush();
        for (app, (script, expected)) in apps.iter().zip(&cases) {
            let all = node.sensor.incidents(&json!({"workload_id": app.id}));
            let count = if *script == "rm -r /srv" { 2 } else { 1 };
            assert!(
                all.len() == count && node.sensor.incidents(expected).contains(&all[count - 1]),
                "{flags:?} {script}: {all:#?}"
            );
        }

        // An overlay renames no directory of the image, so this one is on a volume.
        let sub = node.scratch.directory("srv/data/sub");
        let app = node.docker.container("app", &[&node.volume("srv", "/srv")]);
        // Version 2, and all rights for the owner, the group and others.
        let acl = b"\x02\0\0\0\x01\0\x07\0\0\0\0\0\x04\0\x07\0\0\0\0\0\x20\0\x07\0\0\0\0\0";
        rustix::fs::setxattr(sub, "system.posix_acl_default", acl, XattrFlags::empty()).unwrap();
        node.sensor
            .incident(&json!({"file_path": "/srv/data/sub", "file_attributes_changed": ["acl"]}));
        app.exec("mv /srv/data /srv/old").ok();
        node.sensor.incident(&json!({"file_path": "/srv/data", "file_path_after": "/srv/old"}));
    }
}
