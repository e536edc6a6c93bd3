//! How long the compliance checks take, and what the gate pays meanwhile.

use std::{
    process::Command,
    thread,
    time::{Duration, Instant},
};

use serde_json::Value;
use testbed::{Docker, Sensor, eventually};

use super::{
    Bench, numbers, only_probe,
    table::{Figures, Table, Target::AtMost},
};

/// One run of the command, in seconds. The daemon is the private one, and the host's files are
/// those of the scratch.
fn one_run(bench: &Bench, containers: usize) -> f64 {
    let mut command = Command::new(&bench.binary);
    command.args(["compliance", "--no-secret-scan", "--format=json"]);
    command.arg("--runtime-socket").arg(Docker::socket_in(&bench.scratch));
    command.arg("--host-root").arg(bench.scratch.path("host"));
    let began = Instant::now();
    let output = command.output().expect("the command runs");
    let took = began.elapsed().as_secs_f64();
    let report: Value = serde_json::from_slice(&output.stdout).expect("a report");
    let items = report["items"].as_array().into_iter().flatten();
    assert_eq!(items.filter(|item| item["test_number"] == "D.5.5").count(), containers);
    took
}

fn is_checking(sensor: &Sensor) -> bool {
    let state = &sensor.get("/v1/status")["compliance"]["docker"]["state"];
    state == "scheduled" || state == "running"
}

pub fn measure(bench: &Bench, table: &mut Table) {
    bench.scratch.write("host/etc/group", "root:x:0:\n");
    let containers = bench.containers(bench.size(50), "plain");
    let mut figures = Figures::default();
    (0..bench.rounds).for_each(|_| figures.add("run", one_run(bench, containers.len())));
    let run = figures.of("run").median();
    table.figure("compliance run over 50 containers, no secret scan", "s", run, AtMost(2.0));

    let line = format!("probe time open /secrets/key {} 0 1", bench.size(3000));
    let sensor = bench.sensor(&[("plain", only_probe("/secrets/key", false))]);
    bench.in_turns(&["idle", "checking"], |contender| {
        thread::scope(|scope| {
            let ask = || sensor.call("POST", "/v1/bench/host/self/docker", &Value::Null).ok();
            let opens = scope.spawn(|| numbers(containers[0].exec(&line)));
            // A request during a run is followed by another run.
            while contender == "checking" && !opens.is_finished() {
                ask();
                thread::sleep(Duration::from_millis(100));
            }
            figures.add(contender, opens.join().expect("no panic")[0]);
        });
        eventually("the checks have ended", || !is_checking(&sensor));
    });
    table.ratio(
        "allowed open of a guarded file while the sensor checks them",
        "µs",
        figures.of("checking"),
        ("no checks", figures.of("idle")),
        AtMost(1.05),
    );
    drop(sensor);
    containers.iter().for_each(|container| container.docker("rm --force"));
}
