//! The predefined rules, package installs, and the host.

use std::{fs, process::Command};

use crate::node::*;

/// A file under each of the predefined filters.
const FILES: [&str; 25] = [
    "/var/lib/dpkg/status",
    "/var/lib/rpm/Packages",
    "/var/lib/rpm/Packages.db",
    "/var/lib/rpm/rpmdb.sqlite",
    "/usr/lib/sysimage/rpm/Packages",
    "/usr/lib/sysimage/rpm/Packages.db",
    "/usr/lib/sysimage/rpm/rpmdb.sqlite",
    "/lib/apk/db/installed",
    "/etc/hosts",
    "/etc/passwd",
    "/etc/shadow",
    "/etc/resolv.conf",
    "/home/a/b/.ssh/id",
    "/lib/ld-linux.so.2",
    "/lib/x/libc.so.6",
    "/lib/libpthread-2.so",
    "/lib64/ld-linux-x.so",
    "/lib64/libc.so",
    "/lib64/libpthread.so",
    "/bin/x",
    "/sbin/x",
    "/usr/bin/x",
    "/usr/sbin/x",
    "/usr/local/bin/x",
    "/usr/local/sbin/d/x",
];

#[test]
fn each_predefined_filter_reports_and_can_be_removed() {
    let image = FILES
        .iter()
        .filter(|file| **file != "/etc/passwd")
        .fold(Image::busybox(), |image, file| image.file(file, ""));
    let node = Node::with(&image, |launch| launch);
    let whole = node.container();
    let without = node.docker.container("app", &["--label=io.neuvector.service.name=lean"]);
    let filters =
        node.sensor.get("/v1/file_monitor/nv.lean?predefined")["profile"]["filters"].clone();
    node.sensor
        .call("PATCH", "/v1/file_monitor/nv.lean", &json!({"config": {"delete_filters": filters}}))
        .ok();
    assert_eq!(
        node.sensor.get("/v1/file_monitor/nv.lean?predefined")["profile"]["filters"],
        json!([])
    );
    for app in [&whole, &without] {
        app.sh(&format!(
            "for file in {} /lib/other /etc/group; do echo >> $file; done",
            FILES.join(" ")
        ))
        .ok();
    }
    node.sensor.flush();

    let (databases, others) = FILES.split_at(8);
    assert_eq!(
        node.sensor.incident(&json!({"name": "Container.Package.Updated"}))["file_name"],
        json!(databases)
    );
    for file in others {
        assert_eq!(
            node.sensor
                .count(&json!({"workload_id": whole.id, "file_path": file, "mode": "discover"})),
            1,
            "{file}"
        );
    }
    assert_eq!(node.sensor.count(&json!({})), 25);
}

#[test]
fn an_ordinary_start_and_stop_give_no_incident() {
    let node = Node::with(&Image::debian(), |launch| launch);
    node.docker
        .run(&[
            "--rm",
            "--init",
            "--workdir=/new",
            "--hostname=h",
            "--add-host=a:127.0.0.2",
            "app",
            "true",
        ])
        .ok();
    let app = node.container();
    ["restart", "pause", "unpause", "stop", "rm"].iter().for_each(|verb| app.docker(verb));
    assert_eq!(node.sensor.metric(r#"fanward_armings_total{outcome="before_start"}"#), 3);
    node.sensor.flush();
    assert_eq!(node.sensor.incidents(&json!({})), [Value::Null; 0]);
}

#[test]
fn a_real_dpkg_install_is_one_incident() {
    let package = Scratch::new();
    package.write(
        "p/DEBIAN/control",
        "Package: tools\nVersion: 1\nArchitecture: all\nMaintainer: none\nDescription: tools\n",
    );
    package.write_executable(
        "p/DEBIAN/postinst",
        "#!/bin/sh\necho tools:x:9:9::/: >> /etc/passwd\necho two > /data/config\n",
    );
    (0..200)
        .for_each(|n| drop(package.write_executable(&format!("p/usr/bin/tool{n}"), "#!/bin/sh\n")));
    Command::new("dpkg-deb")
        .args(["--build", "-Znone", &package.arg("p"), &package.arg("tools.deb")])
        .run()
        .ok();
    let image = (Image::debian().programs(&[
        "dpkg",
        "dpkg-deb",
        "dpkg-split",
        "tar",
        "diff",
        "ldconfig",
        "start-stop-daemon",
    ]))
    .copy(&package.path("tools.deb"), "/tools.deb")
    .file("/var/lib/dpkg/status", "")
    .file("/var/lib/dpkg/updates/.keep", "")
    .file("/var/lib/dpkg/info/.keep", "");
    let node = Node::with(&image, |launch| launch.policy(&policy("monitor", &[WATCH_DATA])));
    let app = node.container();
    app.exec("dpkg -i /tools.deb").ok();
    app.exec("touch /usr/bin/backdoor").ok();

    node.sensor.flush();
    let install = node.sensor.incident(&json!({"name": "Container.Package.Updated", "message": "Software packages were updated.", "proc_name": "dpkg"}));
    assert!(install["count"].as_u64().unwrap() > 200, "{install}");
    let mut paths: Vec<_> = node
        .sensor
        .incidents(&json!({}))
        .iter()
        .filter(|other| **other != install)
        .map(|other| other["file_path"].clone())
        .collect();
    paths.dedup();
    assert_eq!(
        paths,
        ["/data/config", "/usr/bin/backdoor"],
        "an install hides neither custom rules nor other processes"
    );
}

#[test]
fn the_host_is_watched_as_nodes_and_never_blocked() {
    let scratch = Scratch::new();
    let [passwd, config] =
        ["host/etc/passwd", "host/data/config"].map(|name| scratch.write(name, "one\n"));
    let text = format!(
        "{{version: 1, default_mode: protect, groups: [{{name: nodes, rules: [{WATCH_DATA}]}}]}}"
    );
    let sensor = Launch::new(FANWARD, &scratch)
        .policy(&text)
        .flags(&["--host-root", &scratch.arg("host"), "--node-name=n1"])
        .start();
    Command::new("truncate").args(["--size=1"]).arg(passwd).run().ok();
    fs::remove_file(config).unwrap();
    sensor.incident(&json!({
        "name": "Host.FileAccess.Violation", "group": "nodes", "mode": "monitor", "host_name": "n1", "file_path": "/etc/passwd",
        "proc_name": "truncate", "proc_cmd": null, "workload_id": null, "proc_workload_id": null,
    }));
    sensor.incident(&json!({"operation": "delete", "file_path": "/data/config", "rule_number": 18, "proc_pid": std::process::id()}));
    assert_eq!(sensor.metric("fanward_decisions_total"), 0);
}

#[test]
fn a_program_that_is_changed_through_a_link_by_the_first_instruction_is_reported() {
    // So many programs that the last is marked well after the start.
    let image =
        (0..3000).fold(Image::debian(), |image, n| image.file(&format!("/usr/bin/{n}"), ""));
    let node = Node::with(&image.file("/usr/local/bin/app", ""), |launch| launch);
    node.docker
        .run(&[
            "--detach",
            "app",
            "sh",
            "-c",
            "ln /usr/local/bin/app /tmp/x; echo evil > /tmp/x; rm /tmp/x; exec sleep 600",
        ])
        .ok();
    node.sensor.incident(&json!({"operation": "write", "file_path": "/usr/local/bin/app"}));
}

#[test]
fn a_new_program_is_reported_with_what_was_written_to_it() {
    let node = Node::with(&Image::debian(), |launch| launch);
    let app = node.container();
    for name in ["/usr/bin/first", "/usr/bin/second"] {
        node.sensor.flush();
        app.sh(&format!("echo new > {name}")).ok();
        for operation in ["create", "write"] {
            node.sensor
                .incident(&json!({"operation": operation, "file_path": name, "proc_name": "sh"}));
        }
    }
}

#[test]
fn a_write_to_a_hard_link_of_the_image_is_reported_after_it_left_the_cache() {
    let image = Image::debian()
        .programs(&["mount"])
        .file("/usr/sbin/a", "a")
        .hard_link("/usr/sbin/b", "/usr/sbin/a");
    let node = Node::with(&image, |launch| launch);
    let app = node.docker.container("app", &MAY_MOUNT);
    // The files are marked a while after the start. A remount empties the overlay's cache.
    node.sensor.flush();
    app.sh("mount -o remount --options-source disable none /; echo x >> /usr/sbin/b").ok();
    node.sensor.incident(&json!({"operation": "write", "file_path": "/usr/sbin/b"}));
}
