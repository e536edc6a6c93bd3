//! Every mount, and files that appear after arming.

use std::{fs, os::unix::fs::symlink, process::Command};

use crate::node::*;

#[test]
fn volumes_tmpfs_and_single_file_mounts_are_covered() {
    let node = Node::new(
        "protect",
        &["{filter: /mnt/, recursive: true, behavior: block_access, applications: [/bin/cp]}"],
    );
    node.scratch.write("bind/key", "secret");
    let file = format!("--volume={}:/mnt/file:ro", node.scratch.write("file", "secret").display());
    let app = node.docker.container(
        "app",
        &[
            &node.volume("bind", "/mnt/bind"),
            "--volume=named:/mnt/named",
            "--tmpfs=/mnt/tmp",
            &file,
        ],
    );
    app.sh("cp /secrets/key /mnt/named; cp /secrets/key /mnt/tmp").ok();
    for path in ["/mnt/bind/key", "/mnt/named/key", "/mnt/tmp/key", "/mnt/file"] {
        app.exec(&format!("head {path}")).denied();
        node.sensor.incident(&json!({"action": "deny", "file_path": path}));
    }
}

#[test]
fn a_mount_that_comes_later_is_covered() {
    let node = Node::new("protect", &["{filter: /v/late/key, behavior: block_access}"]);
    let late = node.scratch.directory("v/late");
    let source = node.scratch.write("source/key", "secret");
    let app = node.docker.container("app", &[&node.volume("v", "/v:rslave")]);
    Command::new("mount").arg("--bind").arg(source.parent().unwrap()).arg(&late).run().ok();
    eventually("it is guarded", || app.exec("head /v/late/key").stderr.contains("not permitted"));
    Command::new("umount").arg(&late).run().ok();
}

/// As the kubelet does it: a new directory, a swap of `..data`, and the old directory deleted.
fn rotate(scratch: &Scratch, version: u32) {
    scratch.write(&format!("secret/..2026_{version}/token"), version.to_string());
    symlink(format!("..2026_{version}"), scratch.path("secret/..data_tmp")).unwrap();
    fs::rename(scratch.path("secret/..data_tmp"), scratch.path("secret/..data")).unwrap();
    let _ = symlink("..data/token", scratch.path("secret/token"));
    let _ = fs::remove_dir_all(scratch.path(&format!("secret/..2026_{}", version.wrapping_sub(1))));
}

#[test]
fn a_secret_stays_guarded_through_its_rotations() {
    for filter in ["/run/secret/token", "/run/secret/"] {
        let node = Node::new("protect", &[&ONLY_CAT.replace("/secrets/", filter)]);
        rotate(&node.scratch, 0);
        let app = node.docker.container(
            "app",
            &[&node.volume("secret", "/run/secret:ro"), &node.volume("flags", "/flags")],
        );
        let counts = std::thread::scope(|scope| {
            let hammer =
                scope.spawn(|| app.exec("probe hammer /run/secret/token /flags/stop").ok());
            node.sensor.incident(&json!({"action": "deny", "file_path": "/run/secret/token"}));
            for version in 1..=200 {
                rotate(&node.scratch, version);
                // It gives the reader a turn at each version.
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
            node.scratch.write("flags/stop", "");
            hammer.join().unwrap()
        });
        assert!(counts.starts_with("0 "), "{filter}: opened, denied: {counts}");
        assert_eq!(app.exec("cat /run/secret/token").ok(), "200");
        app.exec("head /run/secret/..2026_200/token").denied();
        // In such a flood, a rotation may be reported step by step.
        node.sensor.incident(&json!({"action": "violate", "file_path": "/run/secret/token", "proc_workload_id": "host", "proc_cmd": null}));
    }
}

#[test]
fn a_shared_volume_obeys_each_containers_own_rules() {
    let group = |name, mode, path| {
        format!(
            "{{name: {name}, mode: {mode}, criteria: [{{key: role, op: prefix, value: {name}}}], rules: [{{filter: {path}, behavior: block_access, applications: [/bin/cat]}}]}}"
        )
    };
    let text = format!(
        "{{version: 1, groups: [{}, {}, {}]}}",
        group("a", "protect", "/a/"),
        group("b", "protect", "/b/"),
        group("c", "monitor", "/c/")
    );
    let node = Node::with(&Image::debian(), |launch| launch.policy(&text));
    let key = node.scratch.write("shared/key", "secret");
    let [a, b, c, free] = ["a", "b", "c", "free"].map(|name| {
        node.docker.container(
            "app",
            &[&format!("--label=role={name}"), &node.volume("shared", &format!("/{name}"))],
        )
    });
    a.exec("head /a/key").denied();
    c.exec("head /c/key").ok();
    free.sh("head /free/key; echo more >> /free/key").ok();
    fs::read(&key).unwrap();
    node.sensor.incident(&json!({"workload_id": c.id, "operation": "open", "action": "violate"}));
    node.sensor.incident(&json!({"workload_id": a.id, "operation": "write", "file_path": "/a/key", "proc_workload_id": free.id}));

    // The marks stay until the last container that wants them has gone.
    let remove = |container: &Container, left: usize| {
        container.docker("rm --force");
        eventually("it has gone", || {
            node.sensor.get("/v1/workload")["workloads"].as_array().unwrap().len() == left
        });
    };
    remove(&a, 3);
    b.exec("head /b/key").denied();
    remove(&b, 2);
    eventually("no open waits", || {
        let before = node.sensor.metric("fanward_decisions_total");
        fs::read(&key).is_ok() && node.sensor.metric("fanward_decisions_total") == before
    });
}

#[test]
fn no_escape_in_a_thousand_rounds_of_new_directories() {
    let rule = |top| format!("{{filter: {top}/, recursive: true, behavior: block_access}}");
    let tops = ["/data", "/not/yet/there", "/volume"];
    let node = Node::new("protect", &tops.map(rule).each_ref().map(String::as_str));
    let app = node.docker.container("app", &[&node.volume("volume", "/volume")]);
    for top in tops {
        assert_eq!(
            app.exec(&format!("probe race-new-directories {top} 1000")).ok(),
            "0",
            "escapes under {top}"
        );
    }
}

#[test]
fn a_file_that_appears_is_guarded_at_once_and_by_every_name() {
    let rules = [
        "{filter: /data/*.key, behavior: block_access, applications: [/bin/cp]}",
        "{filter: /later/key, behavior: block_access, applications: [/bin/cp]}",
    ];
    let node = Node::new("protect", &rules);
    let app = node.container();
    app.sh("cp /secrets/key /data/new.key; ln /data/new.key /tmp/link; head /tmp/link").denied();
    app.sh("mkdir /later; cp /secrets/key /later/key; head /later/key").denied();
    app.sh("echo x > /tmp/x; mv /tmp/x /data/moved.key; head /data/moved.key").denied();
    app.sh("rm /data/new.key /tmp/link; echo x > /data/plain; head /data/plain /data/config").ok();
}

#[test]
fn a_change_of_mode_opens_no_gap() {
    let node = Node::new("monitor", &[ONLY_CAT]);
    let app = node.container();
    // The kernel merges one process's notifications of one file, so each open has its own process.
    let script = "n=0; until [ -e /tmp/stop ]; do head /secrets/key > /dev/null 2>&1 || true; n=$((n+1)); done; echo $n";
    let opens = std::thread::scope(|scope| {
        let looping = scope.spawn(|| app.sh(script).ok());
        node.sensor.incident(&json!({"operation": "open"}));
        ["protect", "monitor"]
            .iter()
            .cycle()
            .take(8)
            .for_each(|mode| node.sensor.reload(&policy(mode, &[ONLY_CAT])));
        app.exec("touch /tmp/stop").ok();
        looping.join().unwrap()
    });
    node.sensor.flush();
    assert_eq!(
        node.sensor.count(&json!({"operation": "open"})).to_string(),
        opens,
        "every open is denied or reported"
    );
}

#[test]
fn an_open_that_is_under_way_as_protect_begins_is_reported() {
    let rules = [ONLY_CAT, "{filter: /data/, recursive: true, behavior: block_access}"];
    let node = Node::with(&Image::debian(), |launch| {
        launch.policy(&policy("monitor", &rules)).flags(&[WHOLE_COMMAND_LINES])
    });
    let app = node.docker.container("app", &[&node.volume("flags", "/flags")]);
    let line = "probe open-to-write /secrets/key";
    let leased = node.scratch.path("flags/leased");
    let notifying = || {
        let marks = node.sensor.marks();
        let masks = marks.iter().filter_map(|mark| mark.split(" mask:").nth(1)?.split(' ').next());
        masks.filter(|mask| u64::from_str_radix(mask, 16).unwrap() & libc::FAN_OPEN != 0).count()
    };
    assert!(notifying() > 0);
    std::thread::scope(|scope| {
        scope.spawn(|| app.exec("probe lease read /secrets/key /flags/leased").ok());
        eventually("it is leased", || leased.exists());
        scope.spawn(|| app.exec(line).ok());
        eventually("the open waits", || app.exec("cat /proc/locks").ok().contains("BREAKING"));
        node.sensor.reload(&policy("protect", &rules));
        fs::remove_file(&leased).unwrap();
    });
    node.sensor.incident(&json!({"operation": "open", "action": "violate", "proc_cmd": line}));
    eventually("the marks of Monitor are off", || notifying() == 0);
    app.exec("head /secrets/key").denied();
}

#[test]
fn a_directory_that_is_renamed_away_makes_no_open_wait() {
    let node = Node::new("protect", &["{filter: /v/d/*.key, behavior: block_access}"]);
    node.scratch.write("v/d/plain", "");
    let app = node.docker.container("app", &[&node.volume("v", "/v")]);
    app.exec("mv /v/d /v/old").ok();
    node.sensor.incident(&json!({"operation": "rename"}));
    fs::read(node.scratch.path("v/old/plain")).unwrap();
    assert_eq!(node.sensor.metric("fanward_decisions_total"), 0);
}
