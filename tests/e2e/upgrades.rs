//! A listed program that runs on while its file is replaced.

use std::{fs, thread};

use rustix::process::Signal;

use crate::node::*;

const DAEMON: &str =
    "{filter: /secrets/key, behavior: block_access, applications: [/bin/probe], number: 17}";
const RENAME_OVER: &str = "cd /usr/bin; cp probe new; echo >> new; mv new probe";
/// The link copies the old file up, which gives it a new change time.
const AS_DPKG_DOES: &str =
    "cd /usr/bin; cp probe new; echo >> new; ln probe old; mv new probe; rm old";

/// Runs `events` beside a daemon that keeps opening the file, and checks that it was never denied.
fn is_never_locked_out(node: &mut Node, events: impl FnOnce(&mut Node, &Container)) {
    let app = node.docker.container("app", &[&node.volume("flags", "/flags")]);
    let mut daemon = app.command();
    daemon.args(["probe", "hammer", "/secrets/key", "/flags/stop"]);
    thread::scope(|scope| {
        let stop = node.scratch.path("flags/stop");
        let daemon = scope.spawn(|| daemon.run().ok());
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            eventually("it runs", || node.sensor.get("/v1/rule/17")["rule"]["allowed"] != 0);
            events(node, &app);
            let decisions = || node.sensor.metric("fanward_decisions_total");
            let before = decisions();
            eventually("it is judged", || decisions() > before + 100);
            app.exec("probe open /secrets/key").denied();
        }));
        fs::write(stop, "").unwrap();
        let counts = daemon.join().unwrap();
        outcome.unwrap();
        assert!(counts.ends_with(" 0"), "opened and denied: {counts}");
    });
}

#[test]
fn it_keeps_its_allowance_over_a_restart_of_the_sensor() {
    for upgrade in [RENAME_OVER, AS_DPKG_DOES] {
        is_never_locked_out(&mut Node::new("protect", &[DAEMON]), |node, app| {
            app.sh(upgrade).ok();
            node.restart_sensor();
            node.restart_sensor();
        });
    }
}

#[test]
fn it_keeps_its_allowance_over_a_crash_of_the_sensor() {
    is_never_locked_out(&mut Node::new("protect", &[DAEMON]), |node, app| {
        let record = node.sensor.launch.state_dir().join("programs.json");
        eventually("it is recorded", || {
            fs::read_to_string(&record).is_ok_and(|it| it.contains("/usr/bin/probe"))
        });
        app.sh(AS_DPKG_DOES).ok();
        let pid = node.sensor.pid();
        node.sensor.signal(Signal::KILL);
        node.sensor.successor_of(pid);
    });
}

#[test]
fn it_is_known_to_a_sensor_that_has_no_record_of_it() {
    is_never_locked_out(&mut Node::new("protect", &[DAEMON]), |node, app| {
        node.sensor.stop();
        fs::remove_file(node.sensor.launch.state_dir().join("programs.json")).unwrap();
        app.sh(RENAME_OVER).ok();
        node.sensor = node.sensor.launch.start();
    });
}

#[test]
fn another_program_gains_nothing_by_having_run_from_a_listed_path() {
    let mut node = Node::new("protect", &[ONLY_CAT]);
    let wait_and_read = "/bin/cat -c 'touch /tmp/begun; until [ -e /tmp/go ]; do sleep 0.05; done; read key < /secrets/key; echo $? > /tmp/end; mv /tmp/end /tmp/status' > /dev/null 2>&1 &";
    let tricks = [
        ("cp /bin/dash /tmp/x; touch -r /bin/cat /tmp/x; mv /tmp/x /bin/cat", "rm /bin/cat"),
        (
            "mount --bind /bin/dash /usr/bin/cat",
            "umount -l /usr/bin/cat; cp /bin/head /tmp/x; mv /tmp/x /bin/cat",
        ),
    ];
    node.docker.import("app", &Image::debian().programs(&["umount"]));
    let apps = tricks.map(|(before, after)| {
        let app = node.docker.container("app", &MAY_MOUNT);
        app.sh(&format!(
            "{before}; {wait_and_read} until [ -e /tmp/begun ]; do sleep 0.05; done; {after}"
        ))
        .ok();
        app
    });
    node.restart_sensor();
    for app in apps {
        let status = app
            .sh("touch /tmp/go; until [ -e /tmp/status ]; do sleep 0.05; done; head /tmp/status");
        assert_eq!(status.ok(), "2");
    }
    node.sensor.flush();
    assert_eq!(node.sensor.count(&json!({"action": "deny"})), 2);
}
