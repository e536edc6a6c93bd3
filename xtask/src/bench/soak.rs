//! Starts thousands of containers, makes millions of opens, and looks at what the sensor has kept.

use std::{fs, thread, time::Duration};

use anyhow::{Result, ensure};
use testbed::Sensor;

use super::{Bench, footprint::resident_mb, only_probe};

const STARTS: usize = 2000;
const OPENS: usize = 10_000_000;
/// Longer than incidents are folded, and than an exited process is remembered.
const SETTLE: Duration = Duration::from_secs(70);

/// What is measured, and by how much it may differ. Other processes of the machine come and go, and the
/// store's cache fills.
const LEVELS: [(&str, f64); 6] = [
    ("descriptors", 2.0),
    ("threads", 2.0),
    ("marks in the kernel", 0.0),
    ("containers in the eBPF maps", 0.0),
    ("eBPF map entries", 50.0),
    ("resident MB", 5.0),
];

fn levels(sensor: &Sensor) -> [f64; 6] {
    let pid = sensor.pid();
    let list = |name| fs::read_dir(format!("/proc/{pid}/{name}")).expect("a live sensor").flatten();
    [
        list("fd").count() as f64,
        list("task").count() as f64,
        sensor.marks().len() as f64,
        sensor.metric(r#"fanward_ebpf_map_entries{map="containers"}"#) as f64,
        sensor.metric("fanward_ebpf_map_entries") as f64,
        resident_mb(pid) + resident_mb(sensor.daemon.pid()),
    ]
}

pub fn run(bench: &Bench) -> Result<()> {
    let rules =
        [only_probe("/secrets/", true), "{filter: /data/, behavior: monitor_change}".to_owned()];
    let stall_timeout = if bench.smoke { "--stall-timeout=60" } else { "--stall-timeout=2" };
    let sensor = bench
        .launch(&[("soak", rules.join(", "))])
        .flags(&["--compliance-interval=21600", stall_timeout])
        .start();
    let pid = sensor.pid();
    let each = OPENS / STARTS;
    let script = format!("probe open /secrets/key {each}; echo > /data/new; ! cat /secrets/key");
    let work = |starts: usize| {
        let start = |_| {
            drop(bench.docker.run(&["--rm", "--label=soak", "small", "sh", "-ec", &script]).ok())
        };
        thread::scope(|scope| {
            (0..2).for_each(|_| drop(scope.spawn(|| (0..starts.div_ceil(2)).for_each(start))))
        });
        thread::sleep(if bench.smoke { SETTLE / 35 } else { SETTLE });
        levels(&sensor)
    };
    bench.docker.import("small", &testbed::Image::debian());
    let starts = if bench.smoke { 2 } else { STARTS };
    // The first containers page in the code and start the thread pools.
    let before = work(starts / 50 + 1);
    let after = work(starts);

    let allowed = sensor.metric(r#"fanward_decisions_total{verdict="allow"}"#);
    println!(
        "{starts} starts and {allowed} allowed opens\n\n| | Before | After | May grow by |\n| --- | --- | --- | --- |"
    );
    let mut grown = Vec::new();
    for (((name, slack), before), after) in LEVELS.into_iter().zip(before).zip(after) {
        println!("| {name} | {before:.0} | {after:.0} | {slack} |");
        grown.extend((after > before + slack).then_some(name));
    }
    ensure!(
        sensor.pid() == pid && allowed >= (starts * each) as u64,
        "the sensor did not decide every open"
    );
    ensure!(bench.smoke || grown.is_empty(), "these have grown: {}", grown.join(", "));
    Ok(())
}
