//! `deny_changes`. The ignored tests need BPF-LSM, and `cargo xtask test --kernels` runs them.

use rustix::process::Signal;

use crate::{
    flush::{FLUSH, with_flushes},
    kernels::{Machine, file_system},
    node::*,
};

const LOCKED: &str =
    "{filter: /data/, recursive: true, behavior: block_write, deny_changes: true, number: 22}";
const ONE_FILE: &str =
    "{filter: /etc/group, behavior: block_write, deny_changes: true, number: 23}";
const MISSING: &str =
    "{filter: /etc/*.preload, behavior: block_access, deny_changes: true, number: 24}";

const WILD: &str =
    "{filter: /home/*/.ssh/keys, behavior: block_write, deny_changes: true, number: 25}";

/// With the operation and the path of each one's incident.
const ATTACKS: [(&str, &str, &str); 17] = [
    ("rm /data/config", "delete", "/data/config"),
    ("mv /data/config /tmp/out", "rename", "/data/config"),
    ("probe rename /tmp/evil /etc/group", "rename", "/etc/group"),
    ("probe rename /tmp/evil /etc/ld.so.preload", "rename", "/etc/ld.so.preload"),
    ("ln /data/config /tmp/twin", "link", "/data/config"),
    ("ln /tmp/evil /data/twin", "link", "/data/twin"),
    ("ln -s /tmp/evil /data/soft", "link", "/data/soft"),
    ("chmod 666 /data/config", "attribute", "/data/config"),
    ("chown 0 /etc/group", "attribute", "/etc/group"),
    ("probe set-xattr /data/config", "attribute", "/data/config"),
    ("probe truncate /data/config", "write", "/data/config"),
    ("touch /data/new", "create", "/data/new"),
    ("mkdir /data/below", "create", "/data/below"),
    ("probe rename /data /moved", "rename", "/data"),
    ("probe rename /etc /moved", "rename", "/etc"),
    ("mkdir -p /tmp/b/.ssh; probe rename /tmp/b /home/b", "rename", "/home/b"),
    ("ln -s /tmp/b /home/c", "link", "/home/c"),
];
const ORDINARY: &str = "cat /data/config /etc/group; touch /etc/a /tmp/evil; mv /etc/a /etc/b; chmod 600 /etc/b; rm /etc/b; mkdir /new";

#[test]
fn the_sensor_says_whether_the_rule_is_wholly_in_force() {
    let node = Node::new("protect", &[LOCKED]);
    let app = node.container();
    let removed = app.exec("rm /data/config").code == Some(0);
    let action = if removed { "violate" } else { "deny" };
    node.sensor.incident(&json!({"operation": "delete", "action": action, "rule_number": 22}));
    app.sh("echo x > /data/other").denied();

    assert_eq!(node.sensor.degraded("deny_changes").contains("reported, but not denied"), removed);
    let doctor = fanward(&["doctor", &socket_flag(&Docker::socket_in(&node.scratch))]).run().stdout;
    for text in [doctor, node.sensor.cli(&["rules"]).ok(), node.sensor.cli(&["verify"]).ok()] {
        assert_eq!(text.contains("only partly in force"), removed, "{text}");
    }
    node.sensor.reload(&policy("protect", &[NOBODY]));
    assert_eq!(node.sensor.degraded("deny_changes"), "");
}

#[test]
#[ignore = "`cargo xtask test --kernels` runs it"]
fn no_change_gets_past_the_rule_and_the_rest_of_the_container_works() {
    let machine = Machine::of(
        Image::debian().file("/home/notes", ""),
        "protect",
        &[LOCKED, ONE_FILE, MISSING, WILD],
        &[],
    );
    let sensor = &machine.sensor;
    machine.runtime("crun", "first").run("first", &["rm", "/data/config"]).denied();
    for name in ["overlay", "ext4", "btrfs"] {
        let mut runc = machine.runtime("crun", &format!("root-{name}"));
        if name != "overlay" {
            file_system(&machine.scratch, name);
            machine.scratch.write(&format!("{name}/data/config"), "one");
            runc.mount(&format!("{name}/data"), "/data");
        }
        runc.start(name);
        runc.sh(name, ORDINARY).ok();
        // The overlay's layers number their files separately, so some of these have a locked file's number.
        runc.sh(name, "probe create-files /new 200; rm -r /new").ok();
        // Nothing is renamed or linked across mounts.
        let is_possible = |script: &str| {
            name == "overlay"
                || !(script.contains("/moved")
                    || script.contains("twin")
                    || script.contains("/out"))
        };
        for (script, operation, path) in
            ATTACKS.into_iter().filter(|(script, ..)| is_possible(script))
        {
            runc.sh(name, script).denied();
            let incident = sensor.incident(&json!({"workload_id": name, "action": "deny", "operation": operation, "file_path": path}));
            assert!(
                incident["proc_path"].is_string() && incident["rule_number"].is_number(),
                "{incident}"
            );
        }
        assert_eq!(runc.sh(name, "cat /data/config").ok(), "one");
        assert!(sensor.cli(&["verify", name]).ok().contains("2 proved, 0 failed"));
    }
    assert_eq!(sensor.degraded("deny_changes"), "");
    // The host is not bound.
    std::fs::remove_file(machine.scratch.path("ext4/data/config")).unwrap();
}

#[test]
#[ignore = "`cargo xtask test --kernels` runs it"]
fn whom_the_rule_allows_may_change_its_files() {
    let entries = "applications: [/bin/sed, /opt/mkdir], callers: [{application: /bin/rm, origin: entrypoint},
        {application: /bin/chmod, uid: 33}, {application: /bin/ln, started_within: 1ms}, {application: /bin/mv, origin: exec, uid: 0},
        {application: /bin/sh, args: [/opt/script]}], number: 22";
    let image = Image::debian()
        .copy("/bin/busybox".as_ref(), "/opt/busybox")
        .symlink("/opt/mkdir", "busybox");
    // Its entry holds from a moment after its exec.
    let image = image.file("/opt/script", &format!("{FLUSH}; echo x > /data/by-script"));
    let machine = Machine::of(
        image,
        "protect",
        &[&LOCKED.replace("number: 22", &entries.replace('\n', ""))],
        &[],
    );
    machine.runtime("crun", "first").run("first", &["rm", "/data/config"]).ok();
    let mut runc = machine.runtime("crun", "root");
    runc.mount("flush", "/flush");
    runc.start("app");
    let sh = |script| with_flushes(&machine.sensor, || runc.sh("app", script));
    for script in [
        "sed -i s/one/two/ /data/config",
        "/opt/mkdir /data/a",
        "/opt/busybox mkdir /data/b",
        "mv /data/a /data/c",
        "sh /opt/script",
    ] {
        sh(script).ok();
    }
    for script in [
        "rm /data/config",
        "chmod 600 /data/config",
        "ln /data/config /tmp/twin",
        "/opt/busybox rm /data/config",
        "cp /bin/mv /tmp/mv; /tmp/mv /data/config /tmp/out",
        "cp /opt/script /tmp/script; sh /tmp/script",
        // The directory was made by a listed program.
        "touch /data/b/new",
    ] {
        sh(script).denied();
    }
    assert_eq!(runc.sh("app", "cat /data/config").ok(), "two");
}

#[test]
#[ignore = "`cargo xtask test --kernels` runs it"]
fn discover_learns_who_changes_monitor_foretells_and_no_lock_outlives_the_sensor() {
    let mut machine = Machine::with("discover", &[LOCKED]);
    let runc = machine.runtime("crun", "root");
    runc.start("app");
    runc.sh("app", "chmod 600 /data/config").ok();
    machine.sensor.flush();
    assert!(machine.sensor.cli(&["policy", "export"]).ok().contains("/usr/bin/chmod"));
    machine.sensor.reload(&policy("monitor", &[LOCKED]));
    runc.sh("app", "chmod 644 /data/config; chown 0 /data/config").ok();
    let foretold = json!({"message": "File change would be denied in Protect."});
    assert_eq!(machine.sensor.incident(&foretold)["proc_path"], "/usr/bin/chown");
    assert!(machine.sensor.cli(&["suggest"]).ok().contains("/usr/bin/chown"));

    machine.sensor.reload(&policy("protect", &[LOCKED]));
    runc.sh("app", "chmod 600 /data/config").ok();
    runc.sh("app", "chown 0 /data/config").denied();
    machine.sensor.reload(&policy("protect", &[NOBODY]));
    runc.sh("app", "chown 0 /data/config").ok();
    machine.sensor.reload(&policy("protect", &[LOCKED]));

    let pid = machine.sensor.pid();
    machine.sensor.signal(Signal::KILL);
    machine.sensor.successor_of(pid);
    runc.sh("app", "chown 0 /data/config").denied();
    machine.sensor.daemon.signal(Signal::KILL);
    machine.sensor.daemon.wait();
    eventually("it is free", || runc.sh("app", "rm /data/config").code == Some(0));
}

#[test]
#[ignore = "`cargo xtask test --kernels` runs it"]
fn block_drift_denies_a_memfd_and_the_loader_too() {
    let drift = "{filter: '/*', recursive: true, behavior: block_drift}";
    let machine = Machine::with("protect", &[drift]);
    let runc = machine.runtime("crun", "root");
    runc.start("app");
    runc.sh("app", "/lib64/ld-linux* /bin/true; chmod 700 /bin/tac; tac /dev/null; cp /bin/true /tmp/a; cp /tmp/a /tmp/b").ok();
    for (script, path) in [
        ("/tmp/a", "/tmp/a"),
        ("head /dev/null; echo >> /bin/head; head", "/usr/bin/head"),
        ("/lib64/ld-linux* /tmp/b", "/tmp/b"),
        ("probe exec-memfd /bin/true", "/memfd:dropped"),
        ("cp /tmp/a /tmp/c; ln -L /lib64/ld-linux* /tmp/alias; /tmp/alias /tmp/c", "/tmp/c"),
    ] {
        assert_ne!(runc.sh("app", script).code, Some(0), "{script}");
        // The link is itself denied if the loader's ignore mark has left the kernel's cache.
        eventually(path, || {
            let count = |path| {
                machine
                    .sensor
                    .count(&json!({"action": "deny", "operation": "exec", "file_path": path}))
            };
            count(path) > 0 || (script.contains("alias") && count("/tmp/alias") > 0)
        });
    }
    machine
        .sensor
        .reload(&policy("protect", &[&drift.replace('}', ", applications: [/bin/probe]}")]));
    runc.sh("app", "probe exec-memfd /bin/true").ok();
}
