//! The sensor's threads, and their wake-ups, grow neither with the containers nor with the CPUs.

use std::fs;

use crate::{kernels::Machine, node::*};

#[test]
fn idle_containers_have_no_threads_and_are_still_watched() {
    let node = Node::new("protect", &[WATCH_DATA]);
    let apps = [(); 3].map(|()| node.container());
    eventually("one thread is left", || node.sensor.threads("watcher").len() == 1);
    for app in &apps {
        app.sh("echo x > /data/config").ok();
        node.sensor.incident(&json!({"workload_id": app.id, "operation": "write"}));
    }
}

/// How often the gate's threads have gone to sleep, and how often they were made to leave their CPU.
fn switches(sensor: &Sensor) -> [f64; 2] {
    let threads = sensor.threads("gate");
    ["\nvoluntary_ctxt_switches:", "\nnonvoluntary_ctxt_switches:"].map(|field| {
        let count = |thread: &String| {
            let status = fs::read_to_string(format!("/proc/{thread}/status")).unwrap();
            let (_, rest) = status.split_once(field).unwrap();
            rest.split_whitespace().next().unwrap().parse::<f64>().unwrap()
        };
        threads.iter().map(count).sum()
    })
}

/// `cargo xtask test --kernels --cpus 16 a_decision_wakes` runs it on more CPUs than this machine has.
#[test]
fn a_decision_wakes_at_most_one_thread_in_real_time() {
    const OPENS: u32 = 1000;
    let rule =
        "{filter: /secrets/, recursive: true, behavior: block_access, applications: [/bin/probe]}";
    let machine = Machine::with("protect", &[rule]);
    let runc = machine.runtime("runc", "root");
    runc.start("app");
    runc.sh("app", "head /secrets/key").denied();
    let before = switches(&machine.sensor);
    runc.sh("app", &format!("probe time open /secrets/key {OPENS} 0 1")).ok();
    let after = switches(&machine.sensor);
    let [wakeups, preemptions] = [0, 1].map(|at| (after[at] - before[at]) / f64::from(OPENS));
    let cpus = std::thread::available_parallelism().unwrap();
    println!(
        "{cpus} CPUs: {wakeups:.2} wake-ups and {preemptions:.2} preemptions for each decision"
    );
    assert!(wakeups + preemptions > 0.0 && wakeups < 1.5, "{wakeups} {preemptions}");
}
