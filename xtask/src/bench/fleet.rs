//! How soon a change is in force on every node: on three real ones, and among many simulated ones.

use std::{
    sync::{Arc, Mutex, mpsc},
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use sensor_etcd::{Client, Operation, Options};
use serde_json::json;
use testbed::{Docker, EtcdCluster, Image, Launch, Scratch, Sensor, eventually};
use tokio::time::{sleep, timeout};

use super::{
    Bench, allow_many_connections,
    footprint::resident_mb,
    table::{Series, Table, Target},
};

/// Between changes, so that the nodes' own writes after one change meet the next.
const PAUSE: Duration = Duration::from_millis(500);

/// When each simulated node heard of a change.
type Arrivals = Arc<Mutex<Vec<Instant>>>;

/// Makes the calls of a real node, on a connection of its own: it reads the policy, keeps two
/// watches, renews a lease every 3 s, and writes its entry within a second of each change.
async fn simulate(
    index: usize,
    urls: Vec<String>,
    joined: mpsc::Sender<()>,
    arrivals: Arrivals,
) -> Result<()> {
    sleep(Duration::from_millis(3 * index as u64)).await;
    let client = Client::new(Options { urls, ..Options::default() }, index)?;
    let (_, at) = client.get_under("/fanward/policy/").await?;
    let mut policy = client.watch("/fanward/policy/", at).await?;
    let _requests = client.watch(&format!("/fanward/requests/s{index}/"), at).await?;
    let lease = client.grant(Duration::from_secs(15)).await?;
    let heard = std::cell::Cell::new(at);
    joined.send(())?;
    let follow = async {
        loop {
            let events = policy.next().await?;
            let revisions = events.iter().filter(|event| event.entry.key.ends_with(b"/revision"));
            for event in revisions {
                heard.set(event.entry.modified);
                arrivals.lock().expect("no panic").push(Instant::now());
            }
        }
    };
    let attend = async {
        let mut told = 0;
        for second in 0.. {
            if second % 3 == 0 {
                anyhow::ensure!(client.renew(lease).await?, "a lease has expired");
            }
            if told != heard.get() {
                told = heard.get();
                let entry = json!({"id": format!("s{index}"), "name": "", "version": "", "health": "ok", "degraded": [], "policy_revision": told});
                client
                    .write(
                        None,
                        vec![Operation::put(
                            &format!("/fanward/nodes/s{index}/{lease:x}"),
                            entry.to_string(),
                            lease,
                        )],
                    )
                    .await?;
            }
            sleep(Duration::from_secs(1)).await;
        }
        Ok(())
    };
    tokio::select! { ended = follow => ended, ended = attend => ended }
}

fn revision(sensor: &Sensor) -> u64 {
    sensor.get("/v1/status")["policy"]["revision"].as_u64().expect("a revision")
}

/// Changes a rule on each node in turn. Gives the milliseconds from the request until it is in
/// force on all of the real nodes, and `others` have heard of it.
fn changes(
    sensors: &[&Sensor],
    count: usize,
    pause: Duration,
    others: impl Fn() -> Option<Instant>,
) -> Series {
    let change = |turn: usize| {
        thread::sleep(pause);
        let before = revision(sensors[0]);
        let began = Instant::now();
        let rule = json!({"filter": "/secrets/", "behavior": "block_access", "recursive": turn.is_multiple_of(2)});
        let config = json!({"delete_filters": [rule], "add_filters": [rule]});
        sensors[turn % sensors.len()]
            .configure("PATCH", "/v1/file_monitor/containers", config)
            .ok();
        eventually("it is in force", || sensors.iter().all(|sensor| revision(sensor) > before));
        let in_force = Instant::now();
        1e3 * (others().map_or(in_force, |heard| heard.max(in_force)) - began).as_secs_f64()
    };
    Series((0..count).map(change).collect())
}

pub fn measure(bench: &Bench, table: &mut Table) -> Result<()> {
    allow_many_connections()?;
    let etcd = EtcdCluster::start(&bench.scratch, 3, None);
    let image = Image::debian();
    let nodes = ["a", "b", "c"].map(|name| {
        let scratch = Scratch::new();
        let docker = Docker::start(&scratch);
        docker.import("app", &image);
        let sensor = Launch::new(&bench.binary, &scratch)
            .flags(&["--node-name", name, "--etcd", &etcd.urls.join(",")])
            .start();
        docker.container("app", &[]);
        (sensor, docker)
    });
    let sensors = nodes.each_ref().map(|(sensor, _)| sensor);
    sensors[0].configure("PATCH", "/v1/group/containers", json!({"profile_mode": "Protect"})).ok();
    let mut report = |work: &str, times: Series, target| {
        table.figure(work, "ms", times.median(), Target::None);
        table.figure("its p99", "ms", times.at(99), target);
    };
    report(
        "from a write to its being in force on three nodes",
        changes(&sensors, bench.size(200), PAUSE / 10, || None),
        Target::AtMost(250.0),
    );

    let count = bench.size(bench.nodes);
    let arrivals = Arrivals::default();
    let (joined, joins) = mpsc::channel();
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let urls = etcd.urls.clone();
    let heard = Arc::clone(&arrivals);
    let simulation = thread::spawn(move || -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let tasks = tokio::task::LocalSet::new();
        tasks.block_on(&runtime, async {
            let mut all = tokio::task::JoinSet::new();
            (0..count).for_each(|index| {
                _ = all.spawn_local(simulate(
                    index,
                    urls.clone(),
                    joined.clone(),
                    Arc::clone(&heard),
                ))
            });
            tokio::select! {
                _ = timeout(Duration::from_secs(600), stopped) => Ok(()),
                Some(failure) = all.join_next() => failure?,
            }
        })
    });
    let last_arrival = || {
        eventually("all have heard", || {
            simulation.is_finished() || arrivals.lock().expect("no panic").len() >= count
        });
        std::mem::take(&mut *arrivals.lock().expect("no panic")).pop()
    };
    joins.iter().take(count).for_each(drop);
    let load = || etcd.pids().into_iter().map(|pid| bench.cpu_seconds(pid)).sum::<f64>();
    let before = load();
    let window = Duration::from_millis(bench.size(9000) as u64);
    thread::sleep(window);
    let idle = 100.0 * (load() - before) / window.as_secs_f64();
    let times = changes(&sensors, bench.size(100), 3 * PAUSE, last_arrival);
    let busy = changes(&sensors, bench.size(100), PAUSE / 10, last_arrival);
    drop(stop);
    simulation.join().expect("no panic")?;
    report(
        &format!("the same, and heard by {count} simulated nodes, 1.5 s apart"),
        times,
        Target::AtMost(250.0),
    );
    report("the same, 50 ms apart", busy, Target::None);
    table.figure(
        "CPU of the three etcd members, with those nodes idle",
        "% of a core",
        idle,
        Target::None,
    );
    table.figure(
        "their resident memory",
        "MB",
        etcd.pids().into_iter().map(resident_mb).sum(),
        Target::None,
    );
    Ok(())
}
