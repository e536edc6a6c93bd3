//! `block_drift`: the image's programs run, and those that an intruder has brought do not.

use testbed::Auditd;

use crate::node::*;

const DRIFT: &str = "{filter: '/*', recursive: true, behavior: block_drift, number: 21}";
const LOADER: &str = "/lib*/ld-linux*";

/// Each ends by running the program at the path beside it.
const DROPS: [(&str, &str); 9] = [
    ("cp /bin/true /tmp/a; /tmp/a", "/tmp/a"),
    ("mkdir -p /new/deep; cp /bin/true /new/deep/b; /new/deep/b", "/new/deep/b"),
    ("cp /bin/true /memory/c; /memory/c", "/memory/c"),
    ("cp /bin/true /volume/d; /volume/d", "/volume/d"),
    ("cp /bin/true /dev/e; /dev/e", "/dev/e"),
    ("echo '#!/bin/sh' > /tmp/f; chmod +x /tmp/f; /tmp/f", "/tmp/f"),
    // These have run before, so they no longer wait for the gate.
    ("tac /dev/null; cp /bin/true /bin/tac; tac", "/usr/bin/tac"),
    ("head /dev/null; echo >> /bin/head; head /dev/null", "/usr/bin/head"),
    ("cp /bin/true /tmp/g; touch -d 2001-01-01 /tmp/g; mv /tmp/g /bin/sed; sed", "/usr/bin/sed"),
];
const ORDINARY: &str = "echo x > /tmp/data; cat /tmp/data; /entry; echo : > /tmp/new; sh /tmp/new; /volume/before;
    chown 33 /bin/cat /entry; chmod 700 /bin/env; ln /bin/sleep /tmp/link; cat /tmp/data; env; sleep 0; /entry";

fn node(mode: &str, rule: &str) -> Node {
    let scripts = Scratch::new();
    let image = Image::debian()
        .copy(&scripts.write_executable("entry", "#!/bin/sh\n"), "/entry")
        .file("/tmp/empty", "");
    Node::with(&image, |launch| {
        launch.scratch().write_executable("volume/before", "#!/bin/sh\n");
        launch.policy(&policy(mode, &[rule]))
    })
}

fn container(node: &Node) -> Container {
    node.docker.container("app", &["--tmpfs=/memory:exec", &node.volume("volume", "/volume")])
}

#[test]
fn protect_denies_each_new_program_and_no_other() {
    let mut node = node("protect", DRIFT);
    let app = container(&node);
    app.sh(ORDINARY).ok();
    for (script, path) in DROPS {
        app.sh(script).denied();
        node.sensor.incident(&json!({"action": "deny", "operation": "exec", "file_path": path, "proc_path": "/usr/bin/dash", "rule_number": 21}));
    }
    let direct = app.exec("/tmp/a");
    assert!(direct.code != Some(0) && (direct.stdout + &direct.stderr).contains("not permitted"));
    node.sensor
        .incident(&json!({"action": "deny", "file_path": "/tmp/a", "proc_workload_id": "host"}));
    // A write through a mapping raises no event of its own.
    app.sh("mkfifo /tmp/fifo; probe write-mapped /bin/mkfifo").ok();
    eventually("it is denied", || app.sh("mkfifo --version").stderr.contains("not permitted"));

    let explain = |path| node.sensor.cli(&["explain", "--exec", &app.id, path, "/bin/sh"]).stdout;
    assert!(explain("/tmp/a").starts_with("denied") && explain("/bin/cat").starts_with("allowed"));
    assert!(node.sensor.cli(&["verify", "--all"]).ok().contains("every mount has its mark"));
    node.sensor.flush();
    assert_eq!(node.sensor.count(&json!({"operation": "exec", "action": "violate"})), 0);

    node.restart_sensor();
    app.sh("/tmp/a").denied();
    node.sensor.reload(&policy("protect", &[NOBODY]));
    app.sh("/tmp/a; /volume/d").ok();
}

#[test]
fn monitor_reports_the_same_programs_and_discover_learns_none() {
    let node = node("discover", DRIFT);
    let app = container(&node);
    app.sh("cp /bin/true /tmp/early; /tmp/early").ok();
    node.sensor.flush();
    node.sensor.cli(&["mode", "app", "monitor"]).ok();
    app.sh(ORDINARY).ok();
    for (script, _) in DROPS {
        app.sh(script).ok();
    }
    for (_, path) in DROPS {
        node.sensor.incident(&json!({"action": "violate", "operation": "exec", "file_path": path, "proc_path": "/usr/bin/dash"}));
    }
    assert_eq!(node.sensor.metric("fanward_decisions_total"), 0);
    node.sensor.cli(&["mode", "app", "protect"]).ok();
    app.sh("/tmp/early").denied();
    node.sensor.flush();
    assert_eq!(
        node.sensor.count(&json!({"operation": "exec", "action": "violate"})),
        DROPS.len() as u64
    );
}

#[test]
fn a_denied_exec_has_its_audit_record() {
    let auditd = Auditd::start(&Scratch::new());
    let node = node("protect", DRIFT);
    node.container().sh(DROPS[0].0).denied();
    eventually("the record", || auditd.search(&[]).contains("resp=2 fan_type=1 fan_info=15 "));
}

#[test]
fn a_listed_program_may_run_new_ones_and_a_filter_may_cover_a_part() {
    let rule = "{filter: /bin/, behavior: block_drift, applications: [/bin/env], callers: [{application: /bin/probe, uid: 33}]}";
    let node = node("protect", rule);
    let app = node.container();
    app.sh("cp /bin/true /bin/built; cp /bin/true /tmp/a; /tmp/a; env /bin/built").ok();
    node.docker
        .command()
        .args(["exec", "--user=33", &app.id, "probe", "exec-in", "/", "/bin/built"])
        .run()
        .ok();
    app.exec("probe exec-in / /bin/built").denied();
    app.sh("/bin/built").denied();
    node.sensor.flush();
    assert_eq!(node.sensor.count(&json!({"operation": "exec"})), 2);
}

/// With BPF-LSM they are denied as well, which `kernels` tests.
#[test]
fn the_loader_and_a_memfd_do_not_go_unseen() {
    let node = node("protect", DRIFT);
    let app = node.container();
    let denies = node
        .sensor
        .cli(&["verify", "--all"])
        .ok()
        .lines()
        .all(|line| !line.contains("only reported"));
    app.sh(&format!("{LOADER} /bin/true")).ok();
    for (script, path) in [
        (&*format!("cp /bin/true /tmp/a; cd /tmp; {LOADER} ./a"), "/tmp/a"),
        ("probe exec-memfd /bin/true", "/memfd:dropped"),
    ] {
        assert_eq!(app.sh(script).code != Some(0), denies, "{script}");
        let action = if denies { "deny" } else { "violate" };
        node.sensor.incident(&json!({"operation": "exec", "action": action, "file_path": path}));
    }
    node.sensor.flush();
    assert_eq!(node.sensor.count(&json!({"operation": "exec"})), 2);
}

#[test]
fn a_later_mount_is_covered_and_one_in_another_namespace_is_reported() {
    let node = node("protect", DRIFT);
    let app = node.docker.container("app", &MAY_MOUNT);
    app.sh("mount -t tmpfs none /data; cp /bin/true /data/a").ok();
    eventually("it is denied", || app.sh("/data/a").stderr.contains("not permitted"));
    app.sh("cp /bin/true /tmp/b; unshare -m /tmp/b").denied();
    app.sh("unshare -m sh -ec 'mount -t tmpfs none /run; cp /bin/true /run/c; /run/c'").ok();
    node.sensor.incident(&json!({"operation": "exec", "action": "violate", "file_path": "/run/c"}));
}
