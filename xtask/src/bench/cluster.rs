//! How soon a Kubernetes resource is in force, what that costs the API server, and what many cost a sensor.

use std::{
    io::{BufRead as _, BufReader},
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use serde_json::{Value, json};
use testbed::{
    Cluster, ClusterNode, Request, Sensor, eventually, eventually_moving, install_chart,
};

use super::{
    Bench, allow_many_connections,
    footprint::resident_mb,
    table::{Series, Table, Target},
};

const API: &str = "/apis/fanward.io/v1alpha1";
const WATCHED: &str = "clusterfilepolicies filepolicies learnedprofiles leases namespaces pods";
const NODES: usize = 300;
const POLICIES: usize = 1000;
const PER_NAMESPACE: usize = 10;
const PAUSE: Duration = Duration::from_millis(50);

fn file_policy(name: &str, spec: Value) -> Value {
    json!({"apiVersion": "fanward.io/v1alpha1", "kind": "FilePolicy", "metadata": {"name": name}, "spec": spec})
}

/// A real node with its one container.
struct Guarded<'a> {
    sensor: &'a Sensor,
    container: String,
}

/// What a series of changes has cost.
struct Costs {
    /// In milliseconds.
    times: Series,
    requests_per_change: f64,
}

/// Changes a rule's filter, so that each sensor has to mark other files. `others` waits until the
/// simulated nodes have heard of a generation, and gives the time at which the last one did.
fn changes(
    cluster: &Cluster,
    nodes: &[Guarded<'_>],
    count: usize,
    pause: Duration,
    others: impl Fn(&Value) -> Option<Instant>,
) -> Costs {
    let path = format!("{API}/namespaces/shop/filepolicies/web");
    let before = cluster.requests().len();
    let change = |turn: usize| {
        thread::sleep(pause);
        let filter = ["/secrets/", "/data/"][turn % 2];
        let rules = json!([{"filter": filter, "behavior": "block_access"}]);
        let began = Instant::now();
        let written = cluster.merge_patch(&path, &json!({"spec": {"rules": rules}}));
        for Guarded { sensor, container } in nodes {
            let rules = format!("/v1/workload/{container}/file_profile");
            eventually("it is in force", || {
                sensor.get(&rules)["profile"]["filters"][0]["filter"] == filter
            });
        }
        let in_force = Instant::now();
        let heard = others(&written["metadata"]["generation"]);
        1e3 * (heard.map_or(in_force, |heard| heard.max(in_force)) - began).as_secs_f64()
    };
    // An even number, so that the next series begins with a change too.
    let count = count.next_multiple_of(2);
    let times = Series((0..count).map(change).collect());
    thread::sleep(10 * PAUSE);
    let is_own_write = |it: &&Request| it.verb == "patch" && it.subresource.is_empty();
    let requests = cluster.requests()[before..].iter().filter(|it| !is_own_write(it)).count();
    Costs { times, requests_per_change: requests as f64 / count as f64 }
}

/// The watches that a real sensor has opened, for another node's name and from the present on.
fn watches_like(requests: &[Request], node: &str) -> Vec<String> {
    let mut watches: Vec<_> = requests
        .iter()
        .filter(|it| it.verb == "watch" && it.user_agent.starts_with("fanward"))
        .collect();
    watches.sort_by_key(|it| &it.resource);
    watches.dedup_by_key(|it| &it.resource);
    let kinds = Vec::from_iter(watches.iter().map(|it| it.resource.as_str()));
    assert_eq!(kinds.join(" "), WATCHED, "a sensor's watches");
    let uri = |watch: &&Request| {
        let (path, query) = watch.uri.split_once('?').expect("a query");
        let part = |part: &str| match part.split_once('=') {
            Some(("resourceVersion", _)) => "resourceVersion=0".to_owned(),
            Some(("timeoutSeconds", _)) => "timeoutSeconds=1800".to_owned(),
            _ if part.contains("nodeName") => format!("fieldSelector=spec.nodeName={node}"),
            _ => part.to_owned(),
        };
        format!("{path}?{}", Vec::from_iter(query.split('&').map(part)).join("&"))
    };
    watches.iter().map(uri).collect()
}

/// Keeps a node's watches open, and tells when each generation of a policy first arrives. It ends
/// with the API server.
fn simulate(cluster: &Cluster, uris: &[String], arrivals: mpsc::Sender<(Value, Instant)>) {
    let (policies, others): (Vec<_>, Vec<_>) =
        uris.iter().partition(|it| it.contains("/filepolicies?"));
    let others: Vec<_> = others.into_iter().map(|uri| cluster.watch(uri)).collect();
    let events = BufReader::new(cluster.watch(policies[0]));
    thread::spawn(move || {
        let mut last = Value::Null;
        for line in events.lines().map_while(Result::ok) {
            let mut event: Value = line.parse().expect("an event");
            let generation = event["object"]["metadata"]["generation"].take();
            if !generation.is_null() && generation != last {
                last = generation.clone();
                let _ = arrivals.send((generation, Instant::now()));
            }
        }
        drop(others);
    });
}

/// Each has a selector and three rules, and every tenth has a glob as well.
fn add_policies(cluster: &Cluster, count: usize) {
    for at in 0..count {
        let namespace = format!("team-{}", at / PER_NAMESPACE);
        let is_first = at % PER_NAMESPACE == 0;
        if is_first {
            cluster.add_namespace(&namespace, &[("team", &namespace)]);
        }
        let rule = |filter: &str| json!({"filter": format!("{filter}/app-{at}/"), "behavior": "block_access", "applications": ["/usr/bin/app", "/usr/bin/backup"]});
        let spec = json!({
            "selector": {"matchLabels": {"app": format!("app-{at}")}},
            "criteria": is_first.then(|| json!([{"key": "image", "op": "=", "value": "*/app:*"}])),
            "mode": "protect",
            "rules": [rule("/run/secrets"), rule("/etc"), rule("/var/lib")],
        });
        cluster.create(
            &format!("{API}/namespaces/{namespace}/filepolicies"),
            &file_policy(&format!("app-{at}"), spec),
        );
    }
    let accepted = || {
        let all = cluster.get(&format!("{API}/filepolicies"));
        let all = all["items"].as_array().expect("a list").iter();
        all.filter(|it| it["status"]["conditions"][0]["status"] == "True").count() as u64
    };
    eventually_moving("each is accepted", accepted, count as u64 + 1);
}

pub fn measure(bench: &Bench, table: &mut Table) -> Result<()> {
    allow_many_connections()?;
    let cluster = Cluster::start();
    install_chart(&cluster);
    cluster.add_namespace("shop", &[]);
    let policy = file_policy("web", json!({"selector": {}, "mode": "protect"}));
    cluster.create(&format!("{API}/namespaces/shop/filepolicies"), &policy);
    let nodes = ["a", "b", "c"].map(|name| ClusterNode::new(&cluster, &bench.binary, name));
    let sensors = nodes.each_ref().map(|node| node.launch().start());
    let pods =
        nodes.each_ref().map(|it| it.pod(&cluster, "shop", &format!("web-{}", it.name), &[]));
    let guarded = pods.iter().zip(&sensors);
    let guarded: Vec<_> = guarded
        .map(|(pod, sensor)| Guarded { sensor, container: pod.container("app", "sleep 3600") })
        .collect();
    let report = |table: &mut Table, work: &str, costs: Costs, target| {
        table.figure(work, "ms", costs.times.median(), Target::None);
        table.figure("its p99", "ms", costs.times.at(99), target);
        table.figure(
            "the API server's other requests",
            "per change",
            costs.requests_per_change,
            Target::None,
        );
    };
    let costs = changes(&cluster, &guarded, bench.size(200), PAUSE, |_| None);
    report(
        table,
        "from a resource's write to its being in force on three nodes",
        costs,
        Target::AtMost(250.0),
    );

    let before = sensors.each_ref().map(|sensor| resident_mb(sensor.pid()));
    let count = bench.size(POLICIES);
    add_policies(&cluster, count);
    let costs = changes(&cluster, &guarded, bench.size(200), PAUSE, |_| None);
    report(
        table,
        &format!("the same, beside {count} other policies"),
        costs,
        Target::AtMost(250.0),
    );
    let growth =
        sensors.iter().zip(before).map(|(sensor, before)| resident_mb(sensor.pid()) - before);
    let work = format!("the most that a sensor has grown by with {count} policies");
    table.figure(&work, "MB", growth.fold(0.0, f64::max), Target::AtMost(15.0));
    for team in 0..count.div_ceil(PER_NAMESPACE) {
        cluster.delete(&format!("{API}/namespaces/team-{team}/filepolicies"));
    }

    let count = bench.size(NODES);
    let requests = cluster.requests();
    let (arrived, arrivals) = mpsc::channel();
    for node in nodes.len()..count {
        simulate(&cluster, &watches_like(&requests, &format!("s{node}")), arrived.clone());
    }
    let last_arrival = |generation: &Value| {
        let all = std::iter::repeat_with(|| {
            arrivals.recv_timeout(Duration::from_secs(60)).expect("a watch")
        });
        all.filter(|(heard, _)| heard == generation)
            .take(count - nodes.len())
            .map(|(_, at)| at)
            .max()
    };
    thread::sleep(10 * PAUSE);
    let costs = changes(&cluster, &guarded, bench.size(100), 10 * PAUSE, last_arrival);
    report(
        table,
        &format!("the same, and heard by {count} nodes, 0.5 s apart"),
        costs,
        Target::None,
    );
    Ok(())
}
