//! What the sensor itself takes: memory, idle CPU, and how those and arming grow.

use std::{fs, thread, time::Duration};

use testbed::{Sensor, eventually};

use super::{
    Bench,
    images::{self, FILES_PER_DIRECTORY},
    only_probe,
    table::{Figures, Table, Target},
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
fn of_all(sensor: &Sensor, figure: fn(u32) -> f64) -> f64 {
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

/// The process's own count, in hundredths of a second: a sum over threads would lose those that end.
pub fn cpu_seconds(pid: u32) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).expect("a live sensor");
    let times = after(&stat, ") ").expect("its name").split(' ').skip(11).take(2);
    times.map(|ticks| ticks.parse::<f64>().expect("a number")).sum::<f64>() / 100.0
}

/// Starts a sensor beside the containers that run, a few times. Notes the CPU time that its watchers
/// took to arm them, and its anonymous memory beyond `idle`.
fn arm(bench: &Bench, groups: &[(&str, String)], idle: f64, figures: &mut Figures, name: &str) {
    for _ in 0..bench.rounds.min(3) {
        let sensor = bench.sensor(groups);
        thread::sleep(Duration::from_millis(bench.size(1000) as u64));
        let watchers = entries(&sensor, "task").filter(|task| {
            fs::read_to_string(task.join("comm")).is_ok_and(|name| name == "watcher\n")
        });
        figures.add(
            format!("{name} time"),
            sum(watchers.map(|task| task.join("schedstat")), |text| Some(text)) / 1e6,
        );
        figures.add(format!("{name} memory"), of_all(&sensor, anonymous_mb) - idle);
    }
}

pub fn measure(bench: &Bench, table: &mut Table) {
    let groups =
        [("plain", only_probe("/secrets/key", false)), ("tree", only_probe("/tree/", true))];
    let settle = Duration::from_millis(bench.size(3000) as u64);
    let mut figures = Figures::default();
    let checking = || bench.launch(&groups).flags(&["--compliance-interval=21600"]).start();
    let sensor = checking();
    thread::sleep(settle);
    table.figure("resident memory, idle", "MB", of_all(&sensor, resident_mb), Target::AtMost(25.0));
    table.figure("eBPF maps beside it", "MB", ebpf_mb(&sensor), Target::None);
    drop(sensor);

    // Growth is measured without the checks, and so is what it starts from.
    let sensor = bench.sensor(&groups);
    thread::sleep(settle);
    let idle = of_all(&sensor, anonymous_mb);
    drop(sensor);
    for (name, files) in [("few files", 4000), ("many files", 40_000)] {
        bench.docker.import("tree", &images::with_tree(bench.size(files) / FILES_PER_DIRECTORY));
        let container = bench.docker.container("tree", &["--label=tree"]);
        arm(bench, &groups, idle, &mut figures, name);
        container.docker("rm --force");
    }

    let mut containers = bench.containers(bench.size(10), "plain");
    arm(bench, &groups, idle, &mut figures, "few containers");
    let sensor = checking();
    containers.extend(bench.containers(bench.size(90), "plain"));
    // Their files are searched at the lowest priority, which takes minutes.
    for container in &containers {
        let path = format!("/v1/workload/{}/compliance", container.id);
        eventually("a new container is checked", || sensor.get(&path)["items"][0].is_object());
    }
    thread::sleep(settle);
    // Long enough for the slowest of its periodic work.
    let before = of_all(&sensor, cpu_seconds);
    let window = Duration::from_secs(if bench.smoke { 1 } else { 60 });
    thread::sleep(window);
    let busy = (of_all(&sensor, cpu_seconds) - before) / window.as_secs_f64();
    table.figure(
        "resident memory, 100 containers",
        "MB",
        of_all(&sensor, resident_mb),
        Target::AtMost(60.0),
    );
    table.figure("eBPF maps beside it", "MB", ebpf_mb(&sensor), Target::None);
    table.figure("idle CPU, 100 containers", "% of a core", 100.0 * busy, Target::AtMost(0.1));
    drop(sensor);
    arm(bench, &groups, idle, &mut figures, "many containers");

    for (what, many, few) in
        [("files", "40,000 guarded files", "4,000"), ("containers", "100 containers", "10")]
    {
        for (figure, unit, work) in
            [("time", "ms", "CPU time to arm"), ("memory", "MB", "memory beyond idle for")]
        {
            let [ours, theirs] =
                ["many", "few"].map(|size| figures.of(&format!("{size} {what} {figure}")));
            table.ratio(&format!("{work} {many}"), unit, ours, (few, theirs), Target::AtMost(10.0));
        }
    }
}
