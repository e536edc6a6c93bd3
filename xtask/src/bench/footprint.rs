//! What the sensor itself takes: memory, idle CPU, and how those and arming grow.

use std::{fs, thread, time::Duration};

use testbed::{Container, Sensor, eventually};

use super::{
    Bench,
    images::{self, FILES_PER_DIRECTORY},
    only_probe,
    table::{Figures, Series, Table, Target},
};

/// The sum of a field over the files that a pattern's directory holds.
fn sum(
    files: impl IntoIterator<Item = std::path::PathBuf>,
    field: impl Fn(&str) -> Option<&str>,
) -> f64 {
    let value = |text: String| field(&text)?.split_whitespace().next()?.parse::<f64>().ok();
    files.into_iter().filter_map(|file| value(fs::read_to_string(file).ok()?)).sum()
}

fn entries(sensor: &Sensor, directory: &str) -> impl Iterator<Item = std::path::PathBuf> {
    fs::read_dir(format!("/proc/{}/{directory}", sensor.pid()))
        .expect("a live sensor")
        .flatten()
        .map(|entry| entry.path())
}

fn after<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    Some(text.split_once(name)?.1)
}

fn status_mb(pid: u32, field: &str) -> f64 {
    sum([format!("/proc/{pid}/status").into()], |text| after(text, field)) * 1024.0 / 1e6
}

pub fn resident_mb(pid: u32) -> f64 {
    status_mb(pid, "VmRSS:")
}

/// Without the code: how much of that is mapped varies by more than ten containers take.
fn anonymous_mb(pid: u32) -> f64 {
    status_mb(pid, "RssAnon:")
}

/// Summed over the sensor's processes.
fn of_all(sensor: &Sensor, figure: impl Fn(u32) -> f64) -> f64 {
    std::collections::BTreeSet::from([sensor.daemon.pid(), sensor.pid()])
        .into_iter()
        .map(figure)
        .sum()
}

/// The sensor holds two descriptors of some maps.
fn ebpf_mb(sensor: &Sensor) -> f64 {
    let id = |file: &std::path::PathBuf| sum([file.clone()], |text| after(text, "map_id:")) as u64;
    let maps: std::collections::HashMap<_, _> = entries(sensor, "fdinfo")
        .map(|file| (id(&file), file))
        .filter(|(id, _)| *id != 0)
        .collect();
    sum(maps.into_values(), |text| after(text, "memlock:")) / 1e6
}

/// What a sensor takes that has started beside the containers that run.
fn cost_of_start(bench: &Bench, groups: &[(&str, String)], figures: &mut Figures, name: &str) {
    for _ in 0..bench.rounds.min(5) {
        let sensor = bench.sensor(groups);
        // Its first baselines are stored meanwhile.
        thread::sleep(Duration::from_millis(bench.size(3000) as u64));
        figures.add(format!("{name} time"), bench.cpu_seconds(sensor.pid()) * 1e3);
        figures.add(format!("{name} memory"), of_all(&sensor, anonymous_mb));
    }
}

/// Adds containers, and waits until the sensor has checked them and come to rest.
fn grow_to(bench: &Bench, sensor: &Sensor, containers: &mut Vec<Container>, count: usize) {
    containers.extend(bench.containers(bench.size(count) - containers.len(), "plain"));
    // Their files are searched at the lowest priority, which takes minutes.
    for container in containers {
        let path = format!("/v1/workload/{}/compliance", container.id);
        eventually("a new container is checked", || sensor.get(&path)["items"][0].is_object());
    }
    thread::sleep(Duration::from_millis(bench.size(3000) as u64));
}

/// In percent of a core, over a time that is long enough for the slowest of its periodic work.
fn idle_cpu(bench: &Bench, sensor: &Sensor) -> f64 {
    let spent = || of_all(sensor, |pid| bench.cpu_seconds(pid));
    let before = spent();
    let window = Duration::from_secs(if bench.smoke { 1 } else { 60 });
    thread::sleep(window);
    100.0 * (spent() - before) / window.as_secs_f64()
}

fn threads(sensor: &Sensor) -> f64 {
    entries(sensor, "task").count() as f64
}

pub fn measure(bench: &Bench, table: &mut Table) {
    let groups =
        [("plain", only_probe("/secrets/key", false)), ("tree", only_probe("/tree/", true))];
    let mut figures = Figures::default();
    let checking = || bench.launch(&groups).flags(&["--compliance-interval=21600"]).start();
    let memory = |table: &mut Table, sensor: &Sensor, when: &str, limit| {
        let resident = of_all(sensor, resident_mb);
        table.figure(&format!("resident memory, {when}"), "MB", resident, Target::AtMost(limit));
        table.figure("eBPF maps beside it", "MB", ebpf_mb(sensor), Target::None);
    };
    let sensor = checking();
    thread::sleep(Duration::from_millis(bench.size(3000) as u64));
    memory(table, &sensor, "idle", 25.0);
    drop(sensor);

    // Growth is measured without the checks, and so is what it starts from.
    cost_of_start(bench, &groups, &mut figures, "idle");
    for (name, files) in [("few files", 4000), ("many files", 40_000)] {
        bench.docker.import("tree", &images::with_tree(bench.size(files) / FILES_PER_DIRECTORY));
        let container = bench.docker.container("tree", &["--label=tree"]);
        cost_of_start(bench, &groups, &mut figures, name);
        container.docker("rm --force");
    }
    let mut containers = bench.containers(bench.size(10), "plain");
    cost_of_start(bench, &groups, &mut figures, "few containers");

    let sensor = checking();
    grow_to(bench, &sensor, &mut containers, 10);
    let threads_with_few = threads(&sensor);
    grow_to(bench, &sensor, &mut containers, 100);
    let busy = idle_cpu(bench, &sensor);
    memory(table, &sensor, "100 containers", 40.0);
    table.figure("idle CPU, 100 containers", "% of a core", busy, Target::AtMost(0.05));
    grow_to(bench, &sensor, &mut containers, 250);
    let busy = idle_cpu(bench, &sensor);
    memory(table, &sensor, "250 containers", 65.0);
    table.figure("idle CPU, 250 containers", "% of a core", busy, Target::None);
    let [many, few] = [threads(&sensor), threads_with_few].map(|count| Series(vec![count]));
    table.ratio("threads, 250 idle containers", "", &many, ("10", &few), Target::AtMost(1.0));
    drop(sensor);
    containers.drain(bench.size(100)..).for_each(|container| container.docker("rm --force"));
    cost_of_start(bench, &groups, &mut figures, "many containers");

    for (what, many, few) in
        [("files", "40,000 guarded files", "4,000"), ("containers", "100 containers", "10")]
    {
        for (figure, unit, work) in
            [("time", "ms", "CPU time to arm"), ("memory", "MB", "memory beyond idle for")]
        {
            let idle = figures.of(&format!("idle {figure}")).median();
            let [ours, theirs] = ["many", "few"]
                .map(|size| figures.of(&format!("{size} {what} {figure}")).less(idle));
            table.ratio(
                &format!("{work} {many}"),
                unit,
                &ours,
                (few, &theirs),
                Target::AtMost(10.0),
            );
        }
    }
}
