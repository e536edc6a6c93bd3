//! Each test injects one fault. How soon the sensor recovers is measured by `cargo xtask bench faults`.

mod crashes;
mod data;
mod stalls;
mod surroundings;

use std::{fs, thread};

use crate::node::*;

fn node_with(flags: &[&str]) -> Node {
    Node::with(&Image::debian(), |launch| {
        launch.policy(&policy("protect", &[ONLY_CAT, WATCH_DATA])).flags(flags)
    })
}

fn assert_guarded(app: &Container) {
    assert_eq!(app.exec("cat /secrets/key").ok(), "hunter2");
    app.exec("head /secrets/key").denied();
}

/// Whether an open waits in the container that has this process.
pub fn waits_for_the_sensor(pid: u32) -> bool {
    let mounts = fs::read_link(format!("/proc/{pid}/ns/mnt")).ok();
    let processes = fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.path());
    let mut inside = processes.filter(|it| fs::read_link(it.join("ns/mnt")).ok() == mounts);
    inside.any(|it| fs::read_to_string(it.join("wchan")).is_ok_and(|at| at.contains("fanotify")))
}

/// Runs `fault` while two unlisted programs open the guarded file in a loop. Gives how many of their
/// opens got through. It ends only if neither is left waiting.
fn escapes_during(node: &Node, fault: impl FnOnce()) -> u64 {
    struct Stop<'a>(&'a Node);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.scratch.write("flags/stop", "");
        }
    }
    let apps = [(); 2].map(|()| node.docker.container("app", &[&node.volume("flags", "/flags")]));
    thread::scope(|scope| {
        let stop = Stop(node);
        let hammers = apps
            .each_ref()
            .map(|app| scope.spawn(|| app.exec("probe idle hammer /secrets/key /flags/stop").ok()));
        apps.iter().for_each(|app| {
            drop(node.sensor.incident(&json!({"workload_id": app.id, "action": "deny"})))
        });
        fault();
        drop(stop);
        hammers
            .into_iter()
            .map(|hammer| hammer.join().unwrap().split(' ').next().unwrap().parse::<u64>().unwrap())
            .sum()
    })
}
