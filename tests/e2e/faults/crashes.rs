//! The deciding process is killed, upgraded, or has company.

use std::{fs, io::Write as _, process::Command};

use rustix::process::Signal;

use super::*;

fn crash(sensor: &Sensor) {
    let pid = sensor.pid();
    testbed::signal(pid, Signal::KILL);
    sensor.successor_of(pid);
}

#[test]
fn after_a_crash_workloads_carry_on_and_are_guarded_again_by_the_last_good_policy() {
    let node = node_with(&[]);
    node.sensor.reload("version: [");
    escapes_during(&node, || crash(&node.sensor));
    let incident = node.sensor.incident(&json!({"name": "Sensor.Crashed"}));
    assert!(incident["reason"].as_str().unwrap().contains("SIGKILL"), "{incident}");
    assert_guarded(&node.container());
    assert!(node.sensor.degraded("policy").contains("the last valid policy is in force"));
    node.sensor.reload(&policy("monitor", &[ONLY_CAT]));
    node.container().exec("head /secrets/key").ok();
}

#[test]
fn under_hold_nothing_escapes_and_nobody_is_stuck_over_fifty_kills() {
    let node = node_with(&["--on-crash=hold"]);
    let listed = node.container();
    let escapes = escapes_during(&node, || {
        for kills in 1..=50 {
            let pid = node.sensor.pid();
            testbed::signal(pid, Signal::KILL);
            // Every fifth replacement is killed in its turn, at some point of its start.
            if kills % 5 == 0 {
                let next = eventually_some("a replacement", || {
                    node.sensor.workers().into_iter().find(|it| *it != pid)
                });
                thread::sleep(std::time::Duration::from_millis(20 * kills));
                testbed::signal(next, Signal::KILL);
                node.sensor.successor_of(next);
            }
            match kills % 10 {
                1 => node.docker.run(&["--rm", "app", "head", "/secrets/key"]).denied(),
                2 => assert_eq!(listed.exec("cat /secrets/key").ok(), "hunter2"),
                _ => {}
            }
            let last = json!({"name": "Sensor.Crashed"});
            eventually("it is reported", || {
                node.sensor
                    .incidents(&last)
                    .iter()
                    .any(|it| it["reason"].to_string().contains(&format!("process {pid}:")))
            });
        }
    });
    assert_eq!((escapes, node.sensor.count(&json!({"name": "Sensor.HoldEnded"}))), (0, 0));
}

/// Whether a dying process can close its groups depends on an order that differs with each start.
#[test]
fn killing_both_processes_at_once_frees_the_opens_that_wait() {
    let mut node = node_with(&["--inotify"]);
    let rule = ONLY_CAT.replace("behavior", "recursive: true, behavior");
    node.sensor.reload(&policy("protect", &[&rule, WATCH_DATA]));
    let app = node.container();
    app.sh("while :; do cat /secrets/key || true; sleep 0.1; done > /dev/null 2>&1 &").ok();
    let is_waiting = || waits_for_the_sensor(app.pid());
    for round in 0..8 {
        (0..round % 2).for_each(|_| crash(&node.sensor));
        let pid = node.sensor.pid();
        node.sensor.daemon.signal(Signal::STOP);
        testbed::signal(pid, Signal::STOP);
        eventually("the open waits", is_waiting);
        node.sensor.daemon.signal(Signal::KILL);
        eventually("it is freed", || !is_waiting());
        node.sensor = node.sensor.launch.start();
    }
}

#[test]
fn under_hold_a_crash_loop_lets_the_opens_go_in_the_end() {
    let node = node_with(&["--on-crash=hold"]);
    let app = node.container();
    let pid = node.sensor.pid();
    let database = node.sensor.launch.state_dir().join("state.db");
    let aside = node.scratch.path("aside");
    fs::rename(&database, &aside).unwrap();
    fs::write(&database, "no replacement can start with this").unwrap();
    node.sensor.signal(Signal::KILL);
    assert_eq!(app.exec("head /secrets/key").ok(), "hunter2");
    eventually("it has said why", || {
        node.sensor.daemon.log().contains("no replacement was ready within 15s")
    });

    fs::rename(aside, database).unwrap();
    node.sensor.successor_of(pid);
    node.sensor.incident(&json!({"name": "Sensor.HoldEnded"}));
    assert_guarded(&app);
}

#[test]
fn an_upgrade_hands_over_with_no_unguarded_moment_and_a_bad_one_changes_nothing() {
    let scratch = Scratch::new();
    let binary = scratch.path("fanward");
    let docker = Docker::start(&scratch);
    let install = |from: &str| {
        Command::new("cp").args([from, &scratch.arg("new")]).run().ok();
        fs::rename(scratch.path("new"), &binary).unwrap();
    };
    install(FANWARD);
    docker.import("app", &Image::debian());
    let sensor = Launch::new(&binary, &scratch).policy(&policy("protect", &[ONLY_CAT])).start();
    let node = Node { sensor, docker, scratch: scratch.clone() };
    let sensor = &node.sensor;
    let executable = |pid| fs::read_link(format!("/proc/{pid}/exe")).unwrap();
    let escapes = escapes_during(&node, || {
        let old = sensor.pid();
        install("/bin/false");
        sensor.daemon.signal(Signal::USR2);
        eventually("the bad one has failed", || {
            sensor.daemon.log().contains("the upgrade has failed")
        });
        eventually("the old one is alone", || sensor.workers() == [old]);

        install(FANWARD);
        assert_ne!(executable(old), binary);
        sensor.daemon.signal(Signal::USR2);
        eventually("the old one has left", || {
            node.docker.run(&["--rm", "app", "head", "/secrets/key"]).denied();
            !sensor.workers().contains(&old)
        });
        assert_eq!(executable(sensor.pid()), binary);
    });
    assert_eq!((escapes, sensor.metric("fanward_faults_total")), (0, 0));

    // A crash brings back what was running, whatever is on the disk by then.
    install("/bin/false");
    crash(sensor);
    assert_guarded(&node.container());
}

#[test]
fn an_upgrade_waits_for_an_engine_that_is_restarting() {
    let mut node = node_with(&[]);
    let app = node.container();
    let old = node.sensor.pid();
    let sensor = &node.sensor;
    node.docker.restart(|| {
        sensor.daemon.signal(Signal::USR2);
        eventually("it says why it waits", || {
            sensor.daemon.log().contains("the upgrade waits for an engine that is down")
        });
        assert!(sensor.workers().contains(&old));
    });
    eventually("the old one has left", || {
        app.exec("head /secrets/key").denied();
        !sensor.workers().contains(&old)
    });
    assert_guarded(&app);
}

#[test]
fn a_sensor_takes_its_socket_back_from_a_second_that_has_left() {
    let first = lone_sensor(&[]);
    let mut second =
        Daemon::start(&mut first.launch.command(), &first.launch.scratch().path("second.log"));
    eventually("it runs", || second.log().contains("fanward is running"));
    second.stop();
    eventually("the first answers", || first.cli(&["status"]).code == Some(0));
    crash(&first);
    first.cli(&["status"]).ok();
}

#[test]
fn two_sensors_on_one_node_both_guard_and_neither_waits_for_the_other() {
    let node = node_with(&[]);
    let app = node.container();
    let rule = ONLY_CAT.replace("/bin/cat", "/bin/cat, /bin/head").replace("/secrets/", "/data/");
    let other =
        node.scratch.write("other.yaml", policy("protect", &[ONLY_CAT, &rule.replace("17", "19")]));
    let mut second = Launch::new(FANWARD, &node.scratch)
        .named("second")
        .flags(&["--policy", &other.to_string_lossy()])
        .start();
    thread::scope(|scope| {
        for _ in 0..4 {
            // Each sensor reads the file to hash it, and so meets the other's marks.
            let script =
                "cat /secrets/key; mv /data/config /data/new; head /data/new; tac /data/new";
            scope.spawn(|| {
                (0..3).for_each(|_| node.docker.run(&["--rm", "app", "sh", "-ec", script]).denied())
            });
        }
    });
    crash(&node.sensor);
    assert_guarded(&app);
    second.stop();
    assert_guarded(&app);
    app.exec("tac /data/config").ok();
}

#[test]
fn a_container_of_the_hooks_is_guarded_again_after_a_crash_and_a_restart() {
    let launch = Launch::new(FANWARD, &Scratch::new()).policy(&policy("protect", &[ONLY_CAT]));
    let image = Image::busybox();
    let mut sensor = launch.start();
    let runc = Runc::new(&launch, &image);
    runc.start("solo");
    let is_guarded = || runc.sh("solo", "head /secrets/key").code == Some(1);
    assert!(is_guarded());
    crash(&sensor);
    assert!(is_guarded(), "after the crash");
    sensor.stop();
    assert!(!is_guarded());
    let _sensor = launch.start();
    assert!(is_guarded(), "after the restart");
}

/// Runs `meanwhile` on a sensor that cannot become ready, as it waits for what a hook has announced.
fn while_not_ready<T>(meanwhile: impl FnOnce(&Sensor) -> T, afterwards: impl FnOnce(&Sensor, T)) {
    let launch = Launch::new(FANWARD, &Scratch::new()).policy(&policy("protect", &[ONLY_CAT]));
    let image = Image::busybox();
    let mut first = launch.start();
    let runc = Runc::new(&launch, &image);
    runc.start("solo");
    first.stop();
    // The read of a FIFO waits, as one from a slow disk does.
    let mut files = fs::read_dir(launch.state_dir().join("hooked")).unwrap();
    let file = files.next().unwrap().unwrap().path();
    let announcement = fs::read(&file).unwrap();
    fs::remove_file(&file).unwrap();
    Command::new("mkfifo").arg(&file).run().ok();

    let sensor = launch.spawn(testbed::Daemon::start);
    let seen = meanwhile(&sensor);

    let mut slow = fs::File::options().write(true).open(&file).unwrap();
    fs::rename(launch.scratch().write("announcement", &announcement), &file).unwrap();
    slow.write_all(&announcement).unwrap();
    drop(slow);
    afterwards(&sensor, seen);
    runc.sh("solo", "head /secrets/key").denied();
    assert!(sensor.cli(&["verify"]).ok().contains("1 of 1 passed"));
}

#[test]
fn a_sensor_is_not_ready_and_proves_nothing_until_it_has_read_what_the_hooks_announced() {
    while_not_ready(
        |sensor| {
            let verified = sensor.cli(&["verify"]);
            assert!(verified.code != Some(0) && verified.stderr.contains("hooks"), "{verified:?}");
            assert!(!sensor.is_ready());
            assert_eq!(sensor.get("/v1/status")["ready"], false);
        },
        |sensor, ()| eventually("it is ready", || sensor.is_ready()),
    );
}

#[test]
fn an_upgrade_that_is_asked_for_too_early_begins_once_the_sensor_is_ready() {
    while_not_ready(
        |sensor| {
            sensor.daemon.signal(Signal::USR2);
            eventually("it says why it waits", || {
                sensor.daemon.log().contains("the upgrade begins once this sensor is ready")
            });
            sensor.pid()
        },
        |sensor, old| {
            let new = sensor.successor_of(old);
            eventually("the old one has left", || sensor.workers() == [new]);
        },
    );
}
