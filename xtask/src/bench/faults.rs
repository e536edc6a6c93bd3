//! How soon workloads go on after a stall, and how soon they are guarded again after a crash.

use std::time::Instant;

use rustix::process::Signal;
use testbed::Container;

use super::{
    Bench, numbers, only_probe,
    table::{Figures, Table, Target},
};

const CONTAINERS: usize = 10;

fn timed(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

pub fn measure(bench: &Bench, table: &mut Table) {
    let groups = [("plain", only_probe("/secrets/key", false).replace("probe", "cat"))];
    let sensor = bench.launch(&groups).flags(&["--stall-timeout=2"]).start();
    let containers: Vec<Container> = bench.containers(bench.size(CONTAINERS), "plain");
    let mut figures = Figures::default();
    for _ in 0..bench.rounds {
        let pid = sensor.pid();
        figures.add(
            "crash",
            timed(|| {
                sensor.signal(Signal::KILL);
                sensor.successor_of(pid);
            }),
        );
        assert_eq!(numbers(containers[0].exec("probe try-open /secrets/key 1")), [0.0]);

        // The runtime's exec waits at the start barrier, and then the open waits too.
        let pid = sensor.pid();
        figures.add(
            "stall",
            timed(|| {
                sensor.signal(Signal::STOP);
                containers[0].exec("cat /secrets/key").ok();
            }),
        );
        sensor.successor_of(pid);
    }
    for (name, work, limit) in [
        ("stall", "from SIGSTOP to the end of a `docker exec` that waited, at worst", 3.0),
        ("crash", "from SIGKILL to 10 containers being guarded again, at worst", 2.0),
    ] {
        table.figure(work, "s", figures.of(name).at(100), Target::AtMost(limit));
    }
    containers.iter().for_each(|container| container.docker("rm --force"));
}
