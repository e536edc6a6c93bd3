//! Which process it was, and in which container.

use std::{fs, thread};

use rustix::process::Signal;

use crate::{
    flush::{FLUSH, with_flushes},
    node::*,
};

fn a_thousand_short_lived_processes_are_all_named(mode: &str) {
    let node = Node::new(mode, &[NOBODY]);
    let apps = [node.container(), node.container()];
    let script = "i=0; while [ $i -lt 250 ]; do head /secrets/key || true; tac /secrets/key || true; i=$((i+1)); done";
    thread::scope(|scope| apps.iter().for_each(|app| drop(scope.spawn(|| app.sh(script).ok()))));

    assert_eq!(node.sensor.get("/v1/status")["features"]["attribution"], "ebpf");
    assert_eq!(node.sensor.metric(r#"fanward_attribution{source="ebpf"}"#), 1);
    assert_eq!(node.sensor.metric("fanward_attribution_proc_reads_total"), 0);
    assert_eq!(node.sensor.metric("fanward_events_lost_total"), 0);
    node.sensor.flush();
    for (app, path) in apps.iter().flat_map(|app| [(app, "/usr/bin/head"), (app, "/usr/bin/tac")]) {
        let pattern =
            json!({"workload_id": app.id, "proc_path": path, "proc_parent_path": "/usr/bin/dash"});
        assert_eq!(node.sensor.count(&pattern), 250, "{pattern}");
    }
    assert_eq!(node.sensor.count(&json!({})), 1000);
}

#[test]
fn a_thousand_denied_processes() {
    a_thousand_short_lived_processes_are_all_named("protect");
}

#[test]
fn a_thousand_processes_that_never_waited() {
    a_thousand_short_lived_processes_are_all_named("monitor");
}

/// A busy node takes the CPU from the observer at any point. Here strace holds it up on its way
/// into each read of a queue, and then on its way out.
#[test]
fn a_read_that_is_held_up_blames_neither_side_of_an_exec_for_the_other() {
    for side in ["delay_enter", "delay_exit"] {
        let node = Node::new("monitor", &[NOBODY]);
        let app = node.container();
        let mut strace = delay(&node.sensor, "observer", &format!("read:{side}=4ms"));
        // The pauses spread the execs over the phases of the observer's reads.
        app.sh("i=0; while [ $i -lt 60 ]; do head /secrets/key; sleep 0.01; (exec tac < /secrets/key); sleep 0.02; i=$((i+1)); done").ok();
        strace.stop();
        node.sensor.flush();
        let count = |path| node.sensor.count(&json!({"proc_path": path}));
        assert_eq!(
            ["/usr/bin/head", "/usr/bin/dash", "/usr/bin/tac"].map(count),
            [60, 60, 0],
            "{side}"
        );
    }
}

/// With the sensor stopped, every process has gone long before its event is read.
#[test]
fn neither_an_exec_nor_a_reused_pid_takes_the_blame() {
    let node = Node::with(&Image::debian(), |launch| {
        launch.policy(&policy("monitor", &[ONLY_CAT, WATCH_DATA])).flags(&["--hold-timeout=0"])
    });
    // In the node's pid namespace, so that the pid which it reuses is the one that we see.
    let app = node.docker.container("app", &[MAY_MOUNT[0], MAY_MOUNT[1], "--pid=host"]);
    node.sensor.workload(&app.id, "armed");
    node.sensor.flush();
    node.sensor.signal(Signal::STOP);
    let pid = app
        .sh("
        cat < /secrets/key > /dev/null
        sh -c 'echo two > /data/config; exec true'
        head /secrets/key > /dev/null & wait $!
        probe true-as-pid $!; echo $!")
        .ok();
    node.sensor.signal(Signal::CONT);
    node.sensor.flush();

    let pid: u32 = pid.parse().expect("the pid was reused");
    assert_eq!(node.sensor.count(&json!({"operation": "open", "proc_path": "/usr/bin/dash"})), 1);
    assert_eq!(node.sensor.count(&json!({"operation": "write", "proc_path": "/usr/bin/dash"})), 1);
    assert_eq!(
        node.sensor
            .count(&json!({"operation": "open", "proc_path": "/usr/bin/head", "proc_pid": pid})),
        1
    );
    assert_eq!(node.sensor.count(&json!({})), 3);
}

#[test]
fn threads_and_changed_users_are_followed() {
    let node = Node::new("protect", &[NOBODY]);
    let app = node.container();
    app.exec("probe open-in-thread /secrets/key").denied();
    node.sensor.incident(&json!({"proc_cmd": "probe *** /secrets/key"}));
    app.exec("probe open-as 33 /secrets/key").denied();
    node.sensor.incident(
        &json!({"proc_real_uid": 33, "proc_effective_uid": 33, "proc_effective_user": "www"}),
    );
    assert_eq!(node.sensor.metric("fanward_attribution_proc_reads_total"), 0);
}

#[test]
fn a_child_cgroup_belongs_to_its_container_whatever_it_is_called() {
    let node = Node::new("protect", &[NOBODY]);
    let flush = node.volume("flush", "/flush");
    let app =
        node.docker.container("app", &[MAY_MOUNT[0], MAY_MOUNT[1], "--cgroupns=private", &flush]);
    let other = node.container();
    let child = format!("/tmp/cg/{}", other.id);
    let script = format!(
        "mkdir /tmp/cg; mount -t cgroup2 none /tmp/cg; mkdir {child}; echo $$ > {child}/cgroup.procs; unshare -m sh -c '{FLUSH}; head /secrets/key'"
    );
    with_flushes(&node.sensor, || app.sh(&script).denied());
    assert_eq!(node.sensor.incident(&json!({"proc_name": "head"}))["workload_id"], app.id);
    assert_eq!(node.sensor.get("/v1/workload")["workloads"].as_array().unwrap().len(), 2);
}

#[test]
fn containers_and_processes_from_before_the_sensor_are_picked_up() {
    let mut node = Node::new("protect", &[&ONLY_CAT.replace("/bin/cat", "/bin/probe")]);
    node.sensor.stop();
    let app = node.docker.container("app", &[&node.volume("flags", "/flags")]);
    let script = "touch /flags/waiting; while [ ! -e /flags/go ]; do sleep 0.05; done; read key < /secrets/key";
    thread::scope(|scope| {
        let listed = scope.spawn(|| app.exec("probe hammer /secrets/key /flags/stop").ok());
        let unlisted = scope.spawn(|| app.sh(script));
        eventually("the shell runs", || node.scratch.path("flags/waiting").exists());
        node.sensor = node.sensor.launch.start();
        eventually("the probe is let through", || {
            node.sensor.metric(r#"fanward_decisions_total{verdict="allow"}"#) > 10
        });
        node.scratch.write("flags/go", "");
        node.scratch.write("flags/stop", "");
        unlisted.join().unwrap().denied();
        assert!(listed.join().unwrap().ends_with(" 0"));
    });
    node.sensor.incident(&json!({"workload_id": app.id, "proc_path": "/usr/bin/dash", "proc_cmd": "sh -ec touch /flags/waiting; while *** *** -e /flags/go ***; do sleep ***; done; read *** < /secrets/key"}));
    assert_eq!(node.sensor.metric("fanward_attribution_proc_reads_total"), 0);
}

#[test]
fn the_maps_hold_nothing_that_has_ended() {
    let node = Node::new("protect", &[ONLY_CAT]);
    let app = node.container();
    app.sh("i=0; while [ $i -lt 1000 ]; do probe open-in-thread /etc/passwd; i=$((i+1)); done")
        .ok();
    app.docker("rm --force");
    eventually("its marks are gone", || node.sensor.metric("fanward_marks") == 0);
    // Other tests come and go meanwhile, so the bound is what is alive.
    let directories = |path: &str| {
        fs::read_dir(path)
            .into_iter()
            .flatten()
            .flatten()
            .filter(|entry| entry.path().is_dir())
            .collect::<Vec<_>>()
    };
    eventually("the maps hold no more than is alive", || {
        let processes: Vec<_> = directories("/proc")
            .into_iter()
            .filter(|entry| entry.path().join("exe").exists())
            .collect();
        let threads: usize = processes
            .iter()
            .map(|entry| {
                directories(&format!("{}/task", entry.path().display())).len().saturating_sub(1)
            })
            .sum();
        let cgroups = std::process::Command::new("find")
            .args([
                "/sys/fs/cgroup",
                "-type",
                "d",
                "-fstype",
                "cgroup2",
                "-regex",
                ".*/[^/]*[0-9a-f]......................[^/]*",
            ])
            .run();
        [
            ("processes", processes.len()),
            ("threads", threads),
            ("containers", cgroups.stdout.lines().count()),
        ]
        .iter()
        .all(|(map, alive)| {
            node.sensor.metric(&format!(r#"fanward_ebpf_map_entries{{map="{map}"}}"#))
                <= *alive as u64
        })
    });
}

#[test]
fn the_ebpf_programs_log_through_the_sensor() {
    let sensor =
        Launch::new(FANWARD, &Scratch::new()).flags(&["--log=info,sensor_ebpf=debug"]).start();
    eventually("a line from eBPF", || sensor.daemon.log().contains("eBPF is following processes"));
}

#[test]
fn without_ebpf_it_reads_proc_and_says_so() {
    let node = Node::with(&Image::debian(), |launch| {
        launch.policy(&policy("protect", &[ONLY_CAT])).under(&WITHOUT_EBPF)
    });
    assert_eq!(node.sensor.get("/v1/status")["features"]["attribution"], "proc");
    assert!(node.sensor.degraded("attribution").contains("/sys/kernel/btf/vmlinux"));
    assert!(node.sensor.daemon.log().contains("eBPF is not in use"));
    assert_eq!(node.sensor.metric(r#"fanward_attribution{source="proc"}"#), 1);

    node.docker.run(&["app", "head", "/secrets/key"]).denied();
    let app = node.docker.container("app", &[&node.volume("flush", "/flush")]);
    assert_eq!(app.exec("cat /secrets/key").ok(), "hunter2");
    // The shell has to live until it has been looked up.
    with_flushes(&node.sensor, || app.sh(&format!("! tac /secrets/key; {FLUSH}")).ok());
    node.sensor.incident(
        &json!({"workload_id": app.id, "proc_cmd": "tac /secrets/key", "proc_parent_name": "sh"}),
    );
    assert!(node.sensor.metric("fanward_attribution_proc_reads_total") > 0);
}
