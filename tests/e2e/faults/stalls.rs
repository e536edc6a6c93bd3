//! The deciding process is stopped, or one of its threads is stuck.

use rustix::process::Signal;
use testbed::Fuse;

use super::*;

/// Each of these would wait for ever without the supervisor.
fn assert_released_and_replaced(node: &Node, app: &Container, pid: u32, reason: &str) {
    thread::scope(|scope| {
        scope.spawn(|| assert_eq!(app.exec("cat /secrets/key").ok(), "hunter2"));
        node.docker.run(&["--rm", "app", "true"]).ok();
    });
    node.sensor.successor_of(pid);
    let incident = node.sensor.incident(&json!({"name": "Sensor.Stalled", "level": "Critical"}));
    assert!(incident["reason"].as_str().unwrap().contains(reason), "{incident}");
    assert_guarded(app);
}

#[test]
fn a_stopped_sensor_is_replaced_also_under_hold_in_real_time() {
    for on_crash in ["--on-crash=open", "--on-crash=hold"] {
        let node = node_with(&["--stall-timeout=2", on_crash]);
        let app = node.container();
        let pid = node.sensor.pid();
        node.sensor.signal(Signal::STOP);
        assert_released_and_replaced(&node, &app, pid, "it was silent for 2s");
        assert_eq!(node.sensor.metric(r#"fanward_faults_total{kind="stalled"}"#), 1);
    }
}

#[test]
fn a_sensor_with_one_stuck_thread_is_replaced_in_real_time() {
    for (thread, call, name) in [
        ("gate", "write:delay_enter=600s", "gate"),
        ("gate", "read:delay_enter=600s", "gate"),
        ("hold", "read:delay_exit=600s", "hold"),
        ("observer", "read:delay_enter=600s", "observer"),
        ("fanward", "epoll_wait,epoll_pwait:delay_exit=600s", "main"),
    ] {
        // On one CPU the gate has no helpers.
        let node = Node::with(&Image::debian(), |launch| {
            launch
                .policy(&policy("protect", &[ONLY_CAT]))
                .flags(&["--stall-timeout=2"])
                .under(&["taskset", "1"])
        });
        let app = node.container();
        let pid = node.sensor.pid();
        let _strace = delay(&node.sensor, thread, call);
        assert_released_and_replaced(&node, &app, pid, &format!("its {name} thread was stuck"));
    }
}

#[test]
fn stopping_the_supervisor_alone_or_with_ctrl_z_stalls_nothing_in_real_time() {
    let node = node_with(&["--stall-timeout=2"]);
    let app = node.container();
    let pid = node.sensor.pid();
    node.sensor.signal(Signal::TSTP);
    node.sensor.daemon.signal(Signal::STOP);
    app.exec("sleep 3").ok();
    assert_guarded(&app);
    node.sensor.daemon.signal(Signal::CONT);
    assert_guarded(&node.container());
    assert_eq!(node.sensor.pid(), pid);
}

/// The killed process keeps its groups open, as one of its threads cannot die.
#[test]
fn a_sensor_that_cannot_die_leaves_nobody_waiting_in_real_time() {
    // Starts wait that long for the replacement to arm the container whose volume hangs.
    let node = node_with(&["--stall-timeout=2", "--hold-timeout=5"]);
    node.scratch.write("remote/key", "");
    let fuse = Fuse::start(&node.scratch, "remote");
    let app = node.container();
    let stuck =
        node.docker.container("app", &[&format!("--volume={}:/secrets", fuse.path.display())]);
    stuck.exec("cat /secrets/key").ok();
    let pid = node.sensor.pid();
    fuse.set_hung(true);
    stuck.command().args(["sh", "-c", "cat /secrets/key >/dev/null 2>&1 &"]).run().ok();
    eventually("its read hangs", || super::surroundings::hung_threads(pid) > 0);
    testbed::signal(pid, Signal::KILL);

    assert_eq!(app.exec("cat /secrets/key").ok(), "hunter2");
    node.docker.run(&["--rm", "app", "true"]).ok();
    eventually("the other is guarded again", || app.exec("head /secrets/key").code == Some(1));
    assert!(super::surroundings::hung_threads(pid) > 0, "it has died after all");
    fuse.set_hung(false);
    node.sensor.successor_of(pid);
    stuck.exec("head /secrets/key").denied();
}
