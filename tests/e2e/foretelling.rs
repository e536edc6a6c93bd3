//! Monitor reports the opens that Protect denies, however they are made.

use std::{fs, thread};

use crate::node::*;

pub const WAYS: &[&str] = &[
    "openat2",
    "ring",
    "ring-worker",
    "ring-in-disguise",
    #[cfg(target_arch = "x86_64")]
    "32-bit",
];
const READ_ONLY: &str = "{filter: /data/, behavior: block_write, applications: [/bin/sh]}";
/// Docker's own profile forbids io_uring.
const ANY_CALL: &str = "--security-opt=seccomp=unconfined";

#[test]
fn a_read_is_a_read_and_a_write_a_write_by_every_call() {
    for (mode, action) in [("protect", "deny"), ("monitor", "violate")] {
        let node = Node::with(&Image::debian(), |launch| {
            launch.policy(&policy(mode, &[READ_ONLY])).flags(&[WHOLE_COMMAND_LINES])
        });
        let app = node.docker.container("app", &[ANY_CALL]);
        for way in WAYS {
            // The listed shell has the file open for writing meanwhile.
            app.sh(&format!("probe open-by {way} 0 /data/config; exec 3>> /data/config; (probe open-by {way} 0 /data/config 3>&-)")).ok();
            let write = app.exec(&format!("probe open-by {way} 1 /data/config"));
            if mode == "protect" {
                write.denied();
            } else {
                write.ok();
            }
        }
        node.sensor.flush();
        let opens = node.sensor.incidents(&json!({"operation": "open"}));
        assert!(
            opens.iter().all(
                |it| it["action"] == action && it["proc_cmd"].as_str().unwrap().contains(" 1 ")
            ),
            "{opens:#?}"
        );
        assert_eq!(node.sensor.count(&json!({"operation": "open"})), WAYS.len() as u64);
    }
}

#[test]
fn flags_that_change_under_the_call_gain_no_write() {
    let node = Node::new("protect", &[READ_ONLY]);
    let app = node.docker.container("app", &[ANY_CALL]);
    let counts = app.exec("probe flip-flags /data/config 600").ok();
    let (reads, writes) = counts.split_once(' ').unwrap();
    assert!(reads != "0" && reads != "600" && writes == "0", "{counts}");
    let truncate = 0o1000;
    app.exec(&format!("probe open-by openat2 {truncate} /data/config")).denied();
    assert_eq!(app.exec("cat /data/config").ok(), "one");
}

#[test]
fn an_open_that_a_write_lease_denies_has_an_incident_and_monitor_foretells_it() {
    let rule = "{filter: /secrets/, behavior: block_access, applications: [/bin/cat, /bin/probe], number: 17}";
    for (mode, action) in [("protect", "deny"), ("monitor", "violate")] {
        let node = Node::new(mode, &[rule]);
        let app = node.docker.container("app", &[&node.volume("flags", "/flags")]);
        let leased = node.scratch.path("flags/leased");
        thread::scope(|scope| {
            scope.spawn(|| app.exec("probe lease write /secrets/key /flags/leased").ok());
            eventually("it is leased", || leased.exists());
            let reader = scope.spawn(|| app.exec("cat /secrets/key"));
            let incident = node.sensor.incident(&json!({"action": action, "operation": "open", "file_path": "/secrets/key", "rule_number": 17}));
            assert!(
                incident["reason"].as_str().unwrap().contains("has a write lease"),
                "{incident}"
            );
            fs::remove_file(&leased).unwrap();
            assert_eq!(reader.join().unwrap().code == Some(0), mode == "monitor");
        });
    }
}
