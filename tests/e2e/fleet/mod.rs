//! Several sensors, each with an engine of its own, on real etcd.

mod compliance;
mod joining;

use std::{
    collections::BTreeSet,
    process::Command,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use rustix::process::Signal;
use testbed::{EtcdCluster, EtcdLink, Reply};

use crate::node::*;

fn member(name: &str, urls: &[String]) -> Node {
    Node::with(&Image::debian(), |launch| {
        launch.flags(&["--node-name", name, "--etcd", &urls.join(",")])
    })
}

fn add_rule(sensor: &Sensor, filter: &str) -> Reply {
    let rule = json!({"filter": filter, "behavior": "block_access", "applications": ["/bin/cat"]});
    sensor.configure("PATCH", "/v1/file_monitor/containers", json!({"add_filters": [rule]}))
}

fn set_mode(sensor: &Sensor, mode: &str) {
    sensor.configure("PATCH", "/v1/group/containers", json!({"profile_mode": mode})).ok();
}

fn filters(sensor: &Sensor) -> BTreeSet<String> {
    serde_json::from_value(column(
        &sensor.get("/v1/file_monitor/containers")["profile"]["filters"],
        "filter",
    ))
    .unwrap()
}

fn revision(sensor: &Sensor) -> u64 {
    sensor.get("/v1/status")["policy"]["revision"].as_u64().unwrap()
}

fn is_stale(sensor: &Sensor) -> bool {
    sensor.get("/v1/status")["policy"]["stale"] == true
}

/// How many reads the first member has answered.
fn reads(etcd: &EtcdCluster) -> u64 {
    let metrics = testbed::http("GET", &format!("{}/metrics", etcd.urls[0]), &[], "").unwrap().text;
    let series = r#"grpc_server_handled_total{grpc_code="OK",grpc_method="Range","#;
    let line = metrics.lines().find(|line| line.starts_with(series)).unwrap();
    line.rsplit(' ').next().unwrap().parse().unwrap()
}

fn agree(nodes: &[Node]) {
    eventually("all have one policy", || {
        let state = |node: &Node| {
            (
                is_stale(&node.sensor),
                revision(&node.sensor),
                node.sensor.get("/v1/policy/export").to_string(),
            )
        };
        let states = BTreeSet::from_iter(nodes.iter().map(state));
        states.len() == 1 && states.iter().all(|(stale, ..)| !stale)
    });
}

#[test]
fn a_rule_from_one_node_binds_all_and_what_they_learn_merges() {
    let scratch = Scratch::new();
    let etcd = EtcdCluster::start(&scratch, 3, None);
    let mut nodes = ["a", "b", "c"].map(|name| member(name, &etcd.urls));
    let apps = nodes.each_ref().map(Node::container);
    // Each write is drafted from the one before, although that was another node's.
    let criteria = json!([{"key": "image", "op": "=", "value": "app"}]);
    nodes[0].sensor.configure("POST", "/v1/group", json!({"name": "g", "criteria": criteria})).ok();
    nodes[1]
        .sensor
        .configure(
            "PATCH",
            "/v1/file_monitor/g",
            json!({"add_filters": [{"filter": "/secrets/", "behavior": "block_access"}]}),
        )
        .ok();
    agree(&nodes);

    thread::scope(|scope| {
        for (app, program) in apps.iter().zip(["cat", "head", "tac"]) {
            scope.spawn(move || app.exec(&format!("{program} /secrets/key")).ok());
        }
    });
    eventually("all three are learned", || {
        nodes[0].learned() == json!(["/usr/bin/cat", "/usr/bin/head", "/usr/bin/tac"])
    });
    nodes[2].sensor.cli(&["mode", "app", "protect"]).ok();
    agree(&nodes);
    let number =
        nodes[0].sensor.get("/v1/file_monitor/g")["profile"]["filters"][0]["number"].take();
    for (node, app) in nodes.iter().zip(&apps) {
        app.sh("cat /secrets/key; head /secrets/key; tac /secrets/key").ok();
        app.exec("sed p /secrets/key").denied();
        node.sensor.incident(&json!({"rule_number": number}));
        assert_eq!(
            column(&node.sensor.get("/v1/log/incident")["incidents"], "workload_id"),
            json!([app.id])
        );
    }
    assert!(!etcd.ctl(&["get", "--prefix", ""]).ok().contains("/usr/bin/sed"));

    let host = |name| json!({"id": name, "name": name, "version": env!("CARGO_PKG_VERSION"), "health": "ok", "degraded": [], "policy_revision": revision(&nodes[0].sensor)});
    eventually("all are listed", || {
        nodes[1].sensor.get("/v1/host")["hosts"] == json!(["a", "b", "c"].map(host))
    });
    nodes[0].sensor.stop();
    assert_eq!(column(&nodes[1].sensor.get("/v1/host")["hosts"], "id"), json!(["b", "c"]));
    nodes[2].sensor.daemon.signal(Signal::KILL);
    eventually("its lease runs out", || {
        column(&nodes[1].sensor.get("/v1/host")["hosts"], "id") == json!(["b"])
    });
}

#[test]
fn nothing_acknowledged_is_lost_when_two_nodes_write_and_the_leader_dies() {
    let scratch = Scratch::new();
    let mut etcd = EtcdCluster::start(&scratch, 3, None);
    let nodes = ["a", "b", "c"].map(|name| member(name, &etcd.urls));
    let leader = etcd.leader();
    let is_dead = AtomicBool::new(false);
    let write = |writer: usize| {
        let mut acknowledged = BTreeSet::new();
        let mut tried = 0;
        let mut afterwards = 0;
        while afterwards < 30 {
            tried += 1;
            afterwards += usize::from(is_dead.load(Relaxed));
            let filter = format!("/{writer}/{tried}");
            let sensor = &nodes[writer].sensor;
            match add_rule(sensor, &filter) {
                Reply { status: 200, .. } => {
                    assert!(filters(sensor).contains(&filter) && acknowledged.insert(filter))
                }
                refusal => assert!(
                    refusal.json()["code"] == 8 && tried - acknowledged.len() < 10,
                    "{refusal:?}"
                ),
            }
        }
        acknowledged
    };
    let acknowledged: BTreeSet<_> = thread::scope(|scope| {
        let writers = [0, 1].map(|writer| scope.spawn(move || write(writer)));
        eventually("they are under way", || filters(&nodes[2].sensor).len() >= 10);
        etcd.kill(leader);
        is_dead.store(true, Relaxed);
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
    });
    agree(&nodes);
    assert!(acknowledged.is_subset(&filters(&nodes[2].sensor)));
}

#[test]
fn a_node_that_is_cut_off_enforces_its_last_policy_and_catches_up_across_a_compaction() {
    let scratch = Scratch::new();
    let etcd = EtcdCluster::start(&scratch, 3, None);
    let link = EtcdLink::to(&etcd);
    let mut nodes = [member("a", &etcd.urls), member("b", &etcd.urls), member("c", &link.urls)];
    let app = nodes[2].container();
    let learner = nodes[2].docker.container("app", &["--label=io.neuvector.service.name=new"]);
    add_rule(&nodes[0].sensor, "/secrets/").ok();
    nodes[2].sensor.cli(&["mode", "app", "protect"]).ok();
    agree(&nodes);

    link.set_cut(true);
    let last = revision(&nodes[2].sensor);
    app.exec("head /secrets/key").denied();
    learner.exec("tac /secrets/key").ok();
    add_rule(&nodes[0].sensor, "/data/").ok();
    nodes[1].sensor.configure("PATCH", "/v1/file_monitor/containers", json!({"delete_filters": [{"filter": "/none"}], "add_filters": [{"filter": "/etc/group", "behavior": "block_access"}]})).ok();
    let refusal = add_rule(&nodes[2].sensor, "/never");
    assert!(
        refusal.json()["code"] == 8
            && refusal.text.contains("nothing was changed: http://127.0.0.1"),
        "{refusal:?}"
    );
    eventually("it shows that it is stale", || is_stale(&nodes[2].sensor));
    assert!(nodes[2].sensor.degraded("store").contains(&format!("revision {last} stays in force")));
    assert_eq!(nodes[2].sensor.metric("fanward_policy_stale"), 1);
    etcd.compact();

    nodes[2].restart_sensor();
    assert_eq!((revision(&nodes[2].sensor), is_stale(&nodes[2].sensor)), (last, true));
    nodes[2].docker.run(&["--rm", "app", "head", "/secrets/key"]).denied();
    app.exec("head /data/config").ok();

    link.set_cut(false);
    let learned = || {
        nodes[0].sensor.get("/v1/file_monitor/containers")["profile"]["filters"][0]["learned"]
            .take()
    };
    eventually("what it learned meanwhile arrives", || {
        learned() == json!({"nv.new": ["/usr/bin/tac"]})
    });
    agree(&nodes);
    app.exec("head /data/config").denied();

    // And again without a restart, with a group deleted meanwhile.
    link.set_cut(true);
    nodes[0]
        .sensor
        .configure(
            "PATCH",
            "/v1/file_monitor/containers",
            json!({"delete_filters": [{"filter": "/data/"}]}),
        )
        .ok();
    nodes[0].sensor.call("DELETE", "/v1/group/nv.new", &Value::Null).ok();
    eventually("it is stale", || is_stale(&nodes[2].sensor));
    etcd.compact();
    link.set_cut(false);
    agree(&nodes);
    app.exec("head /data/config").ok();
    assert_eq!(Vec::from_iter(filters(&nodes[2].sensor)), ["/etc/group", "/secrets/"]);
}

#[test]
fn what_a_node_cannot_use_of_etcd_leaves_its_last_policy_in_force() {
    let scratch = Scratch::new();
    let etcd = EtcdCluster::start(&scratch, 1, None);
    let file = |number| {
        format!(
            "{{version: 1, groups: [{{name: nv.f, rules: [{{filter: /f, behavior: block_access, number: {number}}}]}}]}}"
        )
    };
    let mut writer = lone_sensor(&["--etcd", &etcd.urls[0], "--node-name=w"]);
    let sensor = Launch::new(FANWARD, &Scratch::new())
        .policy(&file(5))
        .flags(&["--etcd", &etcd.urls[0]])
        .start();
    add_rule(&sensor, "/a").ok();
    let stays = |cause: &str| {
        eventually(cause, || sensor.degraded("store").contains(cause));
        assert!(is_stale(&sensor) && filters(&sensor).contains("/a"));
    };
    let recovers = || eventually("it recovers", || !is_stale(&sensor));

    writer
        .configure(
            "PATCH",
            "/v1/file_monitor/containers",
            json!({"add_filters": [{"filter": "/b", "behavior": "block_access", "number": 5}]}),
        )
        .ok();
    stays("clashes with this node's files");
    assert!(add_rule(&sensor, "/c").text.contains("this node is stale"));
    sensor.reload(&file(6));
    recovers();
    assert!(filters(&sensor).contains("/b"));

    writer.stop();
    etcd.ctl(&["put", "/fanward/policy/groups/x", "{}"]).ok();
    stays("cannot use etcd's key /fanward/policy/groups/x");
    // Each try takes two reads, and the first may have been under way.
    let before = reads(&etcd);
    eventually("it has read etcd again", || reads(&etcd) >= before + 4);
    assert!(is_stale(&sensor));
    etcd.ctl(&["del", "/fanward/policy/groups/x"]).ok();
    recovers();
    etcd.ctl(&["put", "/fanward/policy/revision", "2"]).ok();
    stays("from a later fanward");

    etcd.ctl(&["del", "--prefix", "/fanward/policy/"]).ok();
    stays("etcd has lost the policy");
    assert!(add_rule(&sensor, "/c").text.contains("this node is stale"));
    let newcomer = lone_sensor(&["--etcd", &etcd.urls[0], "--node-name=n"]);
    add_rule(&newcomer, "/new").ok();
    stays("another fleet's policy");
    drop(newcomer);
    etcd.ctl(&["del", "--prefix", "/fanward/policy/"]).ok();
    let _writer = writer.launch.clone().flags(&["--etcd-import"]).start();
    recovers();
    set_mode(&sensor, "Monitor");
    assert_eq!(Vec::from_iter(filters(&sensor)), ["/a", "/b"]);
}

#[test]
fn an_etcd_that_has_gone_back_gets_its_acknowledged_writes_from_a_node() {
    let scratch = Scratch::new();
    let mut etcd = EtcdCluster::start(&scratch, 1, None);
    let [mut writer, other] =
        ["w", "o"].map(|name| lone_sensor(&["--etcd", &etcd.urls[0], "--node-name", name]));
    let copy = |etcd: &mut EtcdCluster, script: &str| {
        etcd.kill(0);
        Command::new("sh").args(["-ec", script]).current_dir(scratch.path("")).run().ok();
        etcd.start_missing();
    };
    add_rule(&writer, "/old").ok();
    copy(&mut etcd, "cp -a etcd backup");
    eventually("it has reconnected", || {
        add_rule(&writer, "/new").status == 200 || filters(&writer).len() == 2
    });
    eventually("both have it", || filters(&other).len() == 2);
    copy(&mut etcd, "rm -r etcd; mv backup etcd");
    eventually("it says so", || other.degraded("store").contains("etcd has gone back to revision"));
    assert!(add_rule(&other, "/never").text.contains("this node is stale"));

    writer.stop();
    let _writer = writer.launch.clone().flags(&["--etcd-import"]).start();
    eventually("it recovers", || !is_stale(&other));
    add_rule(&other, "/then").ok();
    assert_eq!(Vec::from_iter(filters(&other)), ["/new", "/old", "/then"]);
}

#[test]
fn listed_and_learned_callers_reach_another_node_whole() {
    let scratch = Scratch::new();
    let etcd = EtcdCluster::start(&scratch, 1, None);
    let nodes = ["a", "b"].map(|name| member(name, &etcd.urls));
    let callers = json!([{"application": "/bin/tac", "origin": "entrypoint"}]);
    let rule = json!({"filter": "/secrets/", "behavior": "block_access", "learn": "callers", "callers": callers});
    let add = json!({"add_filters": [rule]});
    nodes[0].sensor.configure("PATCH", "/v1/file_monitor/containers", add).ok();
    agree(&nodes);
    nodes[0].docker.run(&["--detach", "app", "sh", "-c", "cat /secrets/key; sleep 600"]).ok();
    eventually("cat is learned", || {
        nodes[1].sensor.get("/v1/policy/export").to_string().contains("/usr/bin/cat")
    });
    nodes[0].sensor.cli(&["mode", "app", "protect"]).ok();
    agree(&nodes);
    let app = nodes[1].container();
    for program in ["cat", "tac"] {
        nodes[1].docker.run(&["app", program, "/secrets/key"]).ok();
        app.exec(&format!("{program} /secrets/key")).denied();
    }
}
