//! Containers that try to hang the sensor, swell it, lead it to the host, or get another blamed.

use std::{fs, os::fd::AsFd as _, thread};

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use crate::node::*;

const ALL_OF_DATA: &str =
    "{filter: /data/, recursive: true, behavior: block_write, applications: ['*'], number: 18}";
const MAX_MEMORY: u64 = 150_000_000;

fn node() -> Node {
    Node::with(&Image::debian(), |launch| {
        launch.policy(&policy("protect", &[ONLY_CAT, ALL_OF_DATA])).flags(&[LONG_STALL_TIMEOUT])
    })
}

/// The same sensor still arms, decides, reports and scans, for the hostile container too.
fn assert_unharmed(node: &Node, pid: u32, hostile: &Container) {
    for app in [hostile, &node.container()] {
        app.sh("echo last > /data/last; head /secrets/key").denied();
        node.sensor.incident(&json!({"workload_id": app.id, "file_path": "/data/last"}));
        node.sensor.incident(&json!({"workload_id": app.id, "action": "deny"}));
    }
    node.sensor.call("POST", "/v1/bench/host/self/docker", &Value::Null).ok();
    eventually("it is scanned", || {
        node.sensor.get("/v1/status")["compliance"]["docker"]["state"] == "finished"
    });
    let report = node.sensor.get(&format!("/v1/workload/{}/compliance", hostile.id));
    assert!(report.to_string().contains("D.4.10"));
    assert!(node.sensor.pid() == pid && peak_memory(&node.sensor) < MAX_MEMORY);
}

/// What a script does is met once as it happens, and once by a sensor that starts afterwards.
fn survives(options: &[&str], script: &str) -> Node {
    let mut node = node();
    let app = node.docker.container("app", options);
    let pid = node.sensor.pid();
    app.sh(script).ok();
    assert_unharmed(&node, pid, &app);
    node.restart_sensor();
    assert_unharmed(&node, node.sensor.pid(), &app);
    node
}

#[test]
fn symlink_loops() {
    let links = "ln -s a b; ln -s b a; ln -s self self; ln -s . here; ln -s .. up; ln -s here/here/up/data/here far; ln -s /data /secrets/data";
    survives(
        &[],
        &format!(
            "cd /data; {links}; cd /secrets; {links}2; mkdir /home; ln -s /home /home/x; ln -s /home/x/x/.ssh /home/.ssh; ln -s /usr/bin /usr/bin/bin"
        ),
    );
}

#[test]
fn a_tree_deeper_than_any_path() {
    let node = survives(
        &[],
        "probe nest /data 3000; mkdir /tmp/t; probe nest /tmp/t 3000; mv /tmp/t /data/moved",
    );
    assert!(
        node.sensor.degraded("coverage").contains("File name too long"),
        "it says what it cannot reach"
    );
}

#[test]
fn a_fifo_or_a_huge_sparse_file_where_a_file_is_hashed_or_scanned() {
    let script = "cd /data; mkfifo fifo; mv fifo config; truncate -s 1T sparse; echo >> sparse; echo > f; mkfifo g; mv g f; \
                  mkfifo /etc/fifo; truncate -s 1T /usr/bin/huge /key.pem; mkfifo /usr/bin/fifo; mv /etc/fifo /etc/shadow";
    let mut node = survives(&[], script);

    // The sensor reads this file when it arms. So does runc, which is why it is put right again.
    for make in ["mkfifo", "truncate -s 1T"] {
        let app = node.container();
        let passwd = format!("/proc/{}/root/etc/passwd", app.pid());
        app.sh(&format!("rm /etc/passwd; {make} /etc/passwd")).ok();
        node.restart_sensor();
        fs::remove_file(&passwd).and_then(|()| fs::write(passwd, "root:x:0:0::/:\n")).unwrap();
        assert_unharmed(&node, node.sensor.pid(), &app);
    }
}

#[test]
fn links_that_point_at_the_host_lead_the_sensor_to_no_file_of_it() {
    let host = Scratch::new();
    let secret = host.write("etc/key.pem", "AKIAIOSFODNN7EXAMPLE\n").display().to_string();
    let watcher = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
    inotify::add_watch(&watcher, host.path("etc"), WatchFlags::ALL_EVENTS).unwrap();
    let directory = host.arg("etc");
    let own = std::process::id();
    let targets = [
        secret.clone(),
        directory.clone(),
        format!("../../../../../../../../..{secret}"),
        format!("/proc/{own}/root{secret}"),
        format!("/proc/{own}/root{directory}"),
        format!("/proc/self/root{secret}"),
    ];
    let links = targets.iter().enumerate().map(|(at, target)| {
        format!("for d in /data /secrets /usr/bin; do ln -s {target} $d/link{at}; done;")
    });
    // In the node's pid namespace, where /proc has a way to the host's root.
    let node = survives(
        &["--pid=host"],
        &(links.collect::<String>()
            + &format!("ln -s {secret} /etc/shadow; ln -s {directory} /home")),
    );

    assert_eq!(
        rustix::io::read(watcher.as_fd(), &mut [0; 4096]),
        Err(rustix::io::Errno::AGAIN),
        "something was opened"
    );
    let marks = node.sensor.marks().concat();
    let device =
        |path| format!(" sdev:{:x} ", rustix::fs::minor(rustix::fs::stat(path).unwrap().st_dev));
    let workload =
        node.sensor.get("/v1/workload")["workloads"][0]["id"].as_str().unwrap().to_owned();
    let hosts = node.scratch.arg(&format!("docker/data/containers/{workload}/hosts"));
    assert!(marks.contains(&device(&hosts)) && !marks.contains(&device(&secret)));
}

#[test]
fn cgroups_named_after_another_container_get_it_neither_blamed_nor_unguarded() {
    let mut node = node();
    let app = node.docker.container("app", &[MAY_MOUNT[0], MAY_MOUNT[1], "--cgroupns=private"]);
    let victim = node.container();
    let names = ["ID", "docker/ID", "docker-ID.scope", "kubepods/podx/ID", "libpod-ID.scope"]
        .join(" ")
        .replace("ID", &victim.id);
    app.sh(&format!("mkdir /tmp/cg; mount -t cgroup2 none /tmp/cg; cd /tmp/cg; mkdir -p {names}; probe nest /tmp/cg 300 || true")).ok();
    let inside = format!("/proc/{}/root/tmp", app.pid());
    for _ in 0..2 {
        // A process enters each cgroup, and opens the file once the sensor has heard of that.
        let wait_and_open = "echo >> /tmp/entered; until [ -e /tmp/go ]; do sleep 0.05; done; head /secrets/key; echo $? >> /tmp/codes";
        let enter = r#"echo $$ > "$0/cgroup.procs"; exec unshare -m sh -c "$1""#;
        app.sh(&format!("cd /tmp; rm -f go entered codes; for n in {names}; do sh -c '{enter}' cg/$n '{wait_and_open}' > /dev/null 2>&1 & done")).ok();
        let read = |name| fs::read_to_string(format!("{inside}/{name}")).unwrap_or_default();
        eventually("all have entered", || read("entered").lines().count() == 5);
        node.sensor.flush();
        fs::write(format!("{inside}/go"), "").unwrap();
        eventually("all were denied", || read("codes") == "1\n".repeat(5));
        assert_eq!(node.sensor.get("/v1/workload")["workloads"].as_array().unwrap().len(), 2);
        victim.exec("tac /secrets/key").denied();
        node.sensor.flush();
        let count =
            |container: &Container| node.sensor.count(&json!({"workload_id": container.id}));
        assert_eq!([count(&app), count(&victim)], [5, 1]);
        node.restart_sensor();
    }
}

#[test]
fn a_fork_storm_gets_nobody_else_blamed_under_load() {
    let node = node();
    let storm = node.docker.container("app", &["--pids-limit=64"]);
    let bystander = node.container();
    let pid = node.sensor.pid();
    let mut denials = 0;
    thread::scope(|scope| {
        let storming = scope
            .spawn(|| storm.sh("for i in 1 2 3 4; do probe idle fork 20000 & done; wait").ok());
        while !storming.is_finished() {
            bystander.exec("tac /secrets/key").denied();
            denials += 1;
        }
    });
    node.sensor.flush();
    let of_bystander = json!({"workload_id": bystander.id, "proc_path": "/usr/bin/tac"});
    assert_eq!(node.sensor.count(&of_bystander), denials);
    assert_eq!(node.sensor.count(&json!({"workload_id": storm.id})), 0);
    assert_unharmed(&node, pid, &storm);
    assert!(node.sensor.metric(r#"fanward_ebpf_map_entries{map="processes"}"#) < 5000);
}
