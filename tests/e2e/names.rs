//! A rule guards the file by every name, and allows the program under none but its own.

use crate::node::*;

const KEY: &str = "{filter: /secrets/key, behavior: block_access, applications: [/bin/cat]}";

/// Each sets up another way to the key, and ends with its path.
const WAYS: &[(&str, &str)] = &[
    ("ln -s /secrets/key /tmp/soft", "/tmp/soft"),
    ("true", "/proc/self/root/secrets/key"),
    ("true", "/proc/1/root/secrets/key"),
    ("ln /secrets/key /tmp/hard", "/tmp/hard"),
    ("mkdir /tmp/bound; mount --bind /secrets /tmp/bound", "/tmp/bound/key"),
    ("touch /tmp/file; mount --bind /secrets/key /tmp/file", "/tmp/file"),
    ("chmod 600 /secrets/key", "/secrets/key"),
    ("mv /secrets/key /secrets/other", "/secrets/other"),
    ("mv /secrets/key /tmp/moved", "/tmp/moved"),
];

#[test]
fn no_other_name_gets_round_a_rule() {
    let node = Node::new("protect", &[KEY]);
    for (set_up, path) in WAYS {
        let app = node.docker.container("app", &MAY_MOUNT);
        app.sh(&format!("{set_up}; head {path}")).denied();
        app.exec(&format!("unshare --mount head {path}")).denied();
        assert_eq!(app.exec(&format!("cat {path}")).ok(), "hunter2", "{set_up}");
        node.sensor.incident(
            &json!({"workload_id": app.id, "action": "deny", "file_path": "/secrets/key"}),
        );
    }
    node.sensor.incident(&json!({"file_path": "/secrets/key", "file_path_opened": "/tmp/hard"}));
}

#[test]
fn monitor_reports_by_every_name_that_protect_denies() {
    let node = Node::new("monitor", &[KEY]);
    for (set_up, path) in WAYS {
        let app = node.docker.container("app", &MAY_MOUNT);
        app.sh(&format!("{set_up}; head {path}")).ok();
        node.sensor.incident(&json!({"workload_id": app.id, "operation": "open", "file_path": "/secrets/key", "proc_name": "head"}));
    }
}

#[test]
fn a_file_stays_guarded_when_a_directory_above_it_is_renamed() {
    let rule = "{filter: /v/a/b/key, behavior: block_access}";
    let node = Node::new("protect", &[rule]);
    node.scratch.write("v/a/b/key", "secret");
    let app = node.docker.container("app", &[&node.volume("v", "/v")]);
    app.sh("mv /v/a /v/z; head /v/z/b/key").denied();
    node.sensor.incident(&json!({"operation": "rename", "message": "Directory was moved from.", "file_path": "/v/a", "proc_name": "mv"}));
    node.sensor.reload(&policy("protect", &[rule, WATCH_DATA]));
    app.exec("head /v/z/b/key").denied();
    node.sensor.reload(&policy("monitor", &[rule]));
    node.sensor.reload(&policy("protect", &[rule]));
    app.exec("head /v/z/b/key").denied();
}

#[test]
fn hard_links_from_before_arming_are_guarded() {
    let image = Image::debian().hard_link("/srv/deep/twin", "/secrets/key");
    let node = Node::with(&image, |launch| {
        launch.policy(&policy("protect", &[KEY, "{filter: /v/key, behavior: block_access}"]))
    });
    std::fs::hard_link(
        node.scratch.write("v/key", "secret"),
        node.scratch.directory("v/d").join("twin"),
    )
    .unwrap();
    let app = node.docker.container("app", &[&node.volume("v", "/v")]);
    app.exec("head /v/d/twin").denied();
    app.exec("head /srv/deep/twin").denied();
    // Copying one of an image's links up gives it a new inode.
    app.sh("mv /srv/deep/twin /tmp/a; head /tmp/a").denied();
    app.sh("ln /secrets/key /tmp/b; head /tmp/b").denied();
    assert_eq!(app.exec("cat /tmp/a").ok(), "hunter2");
}

#[test]
fn a_laxer_rule_cannot_be_borrowed_by_a_rename_or_a_link() {
    let node = Node::new(
        "protect",
        &[
            KEY,
            "{filter: /tmp/a-very-specific-place/, behavior: block_access, applications: ['*']}",
        ],
    );
    for command in ["mv", "ln", "ln -s"] {
        let app = node.container();
        let place = "/tmp/a-very-specific-place";
        app.sh(&format!("mkdir {place}; {command} /secrets/key {place}/x")).ok();
        node.sensor.flush();
        app.exec(&format!("head {place}/x")).denied();
    }
}

#[test]
fn a_listed_program_may_put_its_temporary_file_under_another_rule() {
    let rules = [
        "{filter: /data/, behavior: block_access, applications: [/bin/sed]}",
        "{filter: /data/config, behavior: block_access, applications: [/bin/sed, /bin/cat]}",
    ];
    let node = Node::new("protect", &rules);
    let app = node.container();
    app.exec("sed -i s/one/two/ /data/config").ok();
    node.sensor.incident(&json!({"message": "File was replaced."}));
    assert_eq!(app.exec("cat /data/config").ok(), "two");
    app.exec("head /data/config").denied();

    // The stopped watcher first sees this draft after its rename. It is linked, as an open there would wait.
    let shared = node.docker.container("app", &[&node.volume("data", "/data")]);
    let written = node.scratch.write("written", "three");
    let draft = node.scratch.path("data/draft");
    let pid = node.sensor.pid();
    testbed::signal(pid, rustix::process::Signal::STOP);
    std::fs::hard_link(written, &draft).unwrap();
    std::fs::rename(draft, node.scratch.path("data/config")).unwrap();
    testbed::signal(pid, rustix::process::Signal::CONT);
    node.sensor.incident(&json!({"workload_id": shared.id, "file_path": "/data/config"}));
    assert_eq!(shared.exec("cat /data/config").ok(), "three");
}

#[test]
fn a_copied_renamed_or_overwritten_program_gains_no_allowance() {
    let node = Node::new("protect", &[&KEY.replace("/bin/cat", "/bin/cat, tac")]);
    let app = node.container();
    app.sh("cat /secrets/key; tac /secrets/key").ok();
    for script in [
        "cp /bin/cat /tmp/cat; /tmp/cat",
        "cp /bin/head /tmp/tac; /tmp/tac",
        "ln -s /bin/head /tmp/tac; /tmp/tac",
        "mv /bin/head /bin/cat; /bin/cat",
        "cp /bin/head /bin/cat; /bin/cat",
        "ln -sf head /bin/cat; /bin/cat",
        "mount --bind /bin/head /bin/cat; /bin/cat",
        "/lib64/ld-linux-*.so.2 /bin/head",
    ] {
        node.docker.container("app", &MAY_MOUNT).sh(&format!("{script} /secrets/key")).denied();
    }
}

#[test]
fn in_a_multi_call_binary_the_applet_is_the_application() {
    let hard_linked =
        ["cat", "head", "sh", "sleep"].iter().fold(Image::busybox(), |image, applet| {
            image.hard_link(&format!("/bin/{applet}"), "/bin/busybox")
        });
    for image in [Image::busybox(), hard_linked] {
        let node = Node::with(&image, |launch| launch.policy(&policy("protect", &[KEY])));
        let app = node.container();
        for allowed in ["cat", "/bin/cat", "busybox cat"] {
            assert_eq!(app.exec(&format!("{allowed} /secrets/key")).ok(), "hunter2");
            assert_eq!(app.sh(&format!("{allowed} /secrets/key; true")).ok(), "hunter2");
        }
        for denied in [
            "head",
            "busybox head",
            "exec -a head /bin/cat",
            "echo cat > /proc/self/comm; read key <",
        ] {
            app.sh(&format!("{denied} /secrets/key")).denied();
        }
        node.sensor
            .incident(&json!({"proc_name": "head", "proc_cmd": "busybox head /secrets/key"}));
    }
}

#[test]
fn filters_follow_symlinks_inside_the_container_only() {
    let outside = Scratch::new();
    let bait = outside.write("bait", "host");
    let image = (Image::debian().file("/usr/lib/app/key", "a").file("/srv/v1/key", "b"))
        .symlink("/srv/live", "v1")
        .symlink("/etc/app.key", "../../../srv/live/key")
        .symlink("/secrets/out", &bait.to_string_lossy())
        .symlink("/secrets/loop", "loop");
    let rules = [
        "{filter: /lib/app/, behavior: block_access}",
        "{filter: /etc/app.key, behavior: block_access}",
        ONLY_CAT,
    ];
    let node = Node::with(&image, |launch| launch.policy(&policy("protect", &rules)));
    let app = node.container();
    for (opened, reported) in
        [("/usr/lib/app/key", "/lib/app/key"), ("/srv/v1/key", "/etc/app.key")]
    {
        app.exec(&format!("head {opened}")).denied();
        node.sensor.incident(&json!({"file_path": reported, "file_path_opened": opened}));
    }
    std::fs::write(bait, "changed").unwrap();
    node.sensor.flush();
    assert_eq!(node.sensor.count(&json!({})), 2);
}

#[test]
fn names_that_are_not_utf8_are_reported_without_loss() {
    let node = Node::new("protect", &[ONLY_CAT]);
    node.container().sh(r#"echo > "$(printf '/secrets/a\377\nb')""#).denied();
    for operation in ["open", "create"] {
        node.sensor.incident(&json!({"operation": operation, "file_path": "/secrets/a\\xff\nb"}));
    }
}

#[test]
fn a_file_that_was_moved_out_of_sight_in_monitor_is_denied_in_protect() {
    let node = Node::new("monitor", &[KEY]);
    let app = node.container();
    app.sh("mv /secrets/key /tmp/key").ok();
    node.sensor.incident(&json!({"operation": "rename"}));
    node.sensor.reload(&policy("protect", &[KEY]));
    app.sh("echo > /tmp/other; head /tmp/other").ok();
    node.sensor.flush();
    app.exec("head /tmp/key").denied();
    app.exec("head /tmp/key").denied();
}

#[test]
fn a_file_that_was_moved_into_a_quietened_directory_is_denied_in_protect() {
    let rule = "{filter: /secrets/, recursive: true, behavior: block_access}";
    let node = Node::new("monitor", &[rule]);
    let app = node.container();
    app.sh("echo > /tmp/other").ok();
    node.sensor.flush();
    app.exec("mv /secrets/key /tmp/key").ok();
    node.sensor.incident(&json!({"operation": "rename"}));
    node.sensor.reload(&policy("protect", &[rule]));
    app.exec("head /tmp/key").denied();
}

#[test]
fn hard_links_are_guarded_on_an_overlay_whose_layers_lie_on_several_file_systems() {
    let scratch = Scratch::new();
    let image = Image::debian().hard_link("/opt/copy", "/secrets/key");
    let [upper, work, root] =
        ["upper", "work", "root"].map(|name| scratch.directory(name).display().to_string());
    let layers =
        format!("lowerdir={},upperdir={upper},workdir={work},xino=off", image.root().display());
    std::process::Command::new("mount")
        .args(["-toverlay", "-o", &layers, "none", &root])
        .run()
        .ok();
    let launch = Launch::new(FANWARD, &scratch).policy(&policy("protect", &[KEY]));
    let mut runc = Runc::new(&launch, &image);
    runc.spec["root"] = json!({"path": root});
    let _sensor = launch.start();
    runc.start("app");
    assert_eq!(runc.sh("app", "cat /opt/copy").ok(), "hunter2");
    runc.sh("app", "head /opt/copy").denied();
    runc.sh("app", "chmod 600 /opt/copy; head /opt/copy").denied();
}

#[test]
fn a_first_process_that_has_called_chroot_does_not_move_the_rules() {
    let mut node = Node::new("protect", &[KEY]);
    let app =
        node.docker.started(node.docker.run(&["--detach", "app", "probe", "chroot", "/data"]).ok());
    eventually("it has moved", || {
        std::fs::exists(format!("/proc/{}/root/config", app.pid())).unwrap()
    });
    node.restart_sensor();
    // The other name comes first: a mount-wide mark would catch the rule's own, and mark the file.
    app.exec("ln /secrets/key /tmp/other").ok();
    app.exec("head /tmp/other").denied();
    app.exec("head /secrets/key").denied();
}
