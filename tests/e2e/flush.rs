//! The sensor says when it has caught up, and the commands that read from it wait for that.

use std::{fs, sync::mpsc, thread, time::Duration};

use crate::node::*;

/// A command for a script that runs under [`with_flushes`], in a container that has the scratch's
/// directory `flush` at /flush. It ends when the sensor has caught up.
pub const FLUSH: &str = "touch /flush/asked; while [ -e /flush/asked ]; do sleep 0.02; done";

/// Answers each [`FLUSH`] until `work` ends.
pub fn with_flushes<T>(sensor: &Sensor, work: impl FnOnce() -> T) -> T {
    let asked = sensor.launch.scratch().path("flush/asked");
    thread::scope(|scope| {
        let (_working, ended) = mpsc::channel::<()>();
        scope.spawn(move || {
            while ended.recv_timeout(Duration::from_millis(10))
                == Err(mpsc::RecvTimeoutError::Timeout)
            {
                if asked.exists() {
                    sensor.flush();
                    fs::remove_file(&asked).unwrap();
                }
            }
        });
        work()
    })
}

/// What `fanward incidents` shows: how many events of each operation.
fn shown(sensor: &Sensor, operations: [&str; 3]) -> [u64; 3] {
    let output = sensor.cli(&["incidents", "--json"]);
    assert_eq!(output.stderr, "");
    let incidents = Vec::from_iter(output.ok().lines().map(|it| it.parse::<Value>().unwrap()));
    operations.map(|operation| {
        let chosen = incidents.iter().filter(|it| it["operation"] == operation);
        chosen.map(|it| it["count"].as_u64().unwrap()).sum()
    })
}

#[test]
fn incidents_shows_what_has_only_just_happened() {
    let node = Node::new("protect", &[ONLY_CAT, WATCH_DATA]);
    let operations = ["open", "write", "delete"];
    let app = node.container();
    // The repeats would be gathered for 2 s, and the write held for 0.3 s.
    app.sh("for i in 1 2 3; do ! head /secrets/key; done; echo two >> /data/config").ok();
    assert_eq!(shown(&node.sensor, operations), [3, 1, 0]);
    node.docker.run(&["--rm", "app", "rm", "/data/config"]).ok();
    assert_eq!(shown(&node.sensor, operations), [3, 1, 1]);
}

#[test]
fn a_sensor_that_cannot_catch_up_says_with_what_and_still_shows_the_rest() {
    let node = Node::new("protect", &[WATCH_DATA]);
    node.scratch.write("data/config", "");
    let app = node.docker.container("app", &[&node.volume("data", "/data")]);
    app.sh("rm /data/config").ok();
    node.sensor.flush();
    let held = delay(&node.sensor, "observer", "read:delay_enter=600s");
    node.scratch.directory("data/late");
    let output = node.sensor.cli(&["incidents"]);
    assert_eq!(
        output.stderr,
        "warning: the latest events may be left out: the sensor is still busy with the kernel's events\n"
    );
    let table = output.ok();
    assert!(table.contains("/data/config") && !table.contains("/data/late"), "{table}");
    drop(held);
    assert_eq!(shown(&node.sensor, ["open", "create", "delete"]), [0, 1, 1]);
}
