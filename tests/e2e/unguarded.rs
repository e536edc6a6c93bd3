//! Whatever is not guarded is said to be unguarded, with the reason.

use std::{fs, process::Command};

use testbed::{Containerd, MockEngine};

use crate::node::*;

fn has(text: &Value, part: &str) -> bool {
    text.as_str().is_some_and(|text| text.contains(part))
}

#[test]
fn a_container_of_an_engine_that_the_sensor_was_not_given_is_listed_as_unidentified() {
    let node = Node::with(&Image::busybox(), |launch| launch.policy(&policy("protect", &[NOBODY])));
    let elsewhere = Scratch::new();
    let other = Docker::start(&elsewhere);
    other.import("app", &Image::busybox());
    other.containerd.import(&elsewhere.name(), &Image::busybox());
    let own = node.docker.container("app", &["--name=own"]);
    let prefix = format!("--cgroup-prefix=/{}", node.scratch.name());
    let apart = Launch::new(FANWARD, &node.scratch).named("apart").flags(&[&prefix]).start();
    let name = format!("plain-{}", elsewhere.name());
    let run = ["run", "--detach", Containerd::IMAGE, &name, "sleep", "600"];
    other.containerd.ctr(&elsewhere.name()).args(run).run().ok();
    let stranger = other.container("app", &[]);

    let [entry, _] = node.sensor.unidentified([&stranger.id, &name]);
    assert_eq!(entry["cgroup"], format!("/{}/{}", elsewhere.name(), stranger.id));
    assert!(has(&entry["reason"], "--runtime-socket"), "{entry}");
    assert_eq!(node.sensor.metric("fanward_unidentified_containers"), 2);
    eventually("it is ready all the same", || node.sensor.is_ready());

    assert_eq!(apart.get("/v1/status")["unidentified"], json!([]));
    assert_eq!(names(&apart), json!(["own"]));

    let doctor = |sockets: &[&Scratch]| {
        let sockets = sockets.iter().map(|scratch| socket_flag(&Docker::socket_in(scratch)));
        fanward(&["doctor", "--runtime-binary"]).arg(node.scratch.runc()).args(sockets).run().ok()
    };
    let short = |container: &Container| format!("{:.12} is not guarded", container.id);
    for report in [
        node.sensor.cli(&["status"]).ok(),
        node.sensor.cli(&["verify"]).ok(),
        doctor(&[&node.scratch]),
    ] {
        let line = report.lines().find(|line| line.contains(&short(&stranger)));
        assert!(
            line.is_some_and(|it| it.contains("unidentified") && it.contains("--runtime-socket")),
            "{report}"
        );
        assert!(!report.contains(&short(&own)), "{report}");
    }
    assert!(!doctor(&[&node.scratch, &elsewhere]).contains(&short(&stranger)), "the flag fixes it");

    let socket = socket_flag(&Docker::socket_in(&node.scratch));
    let report = fanward(&["doctor", &prefix, &socket, "--runtime-binary"])
        .arg(node.scratch.runc())
        .run()
        .ok();
    assert!(!report.contains("unidentified"), "{report}");
    let left_out = format!("do not begin with /{} are not looked for", node.scratch.name());
    for report in [report, apart.cli(&["status"]).ok(), apart.cli(&["verify"]).stdout] {
        assert!(report.contains(&left_out), "{report}");
    }

    stranger.docker("rm --force");
    node.sensor.unidentified([&name]);
}

#[test]
fn the_engines_are_asked_about_no_container_outside_the_cgroup_prefix() {
    let scratch = Scratch::new();
    let engine = MockEngine::start(&scratch.path("mock"), false, json!({}));
    let [earlier, later, inside] = ["1", "2", "3"].map(|digit| digit.repeat(64));
    scratch.cgroup(&format!("theirs/{earlier}"));
    let prefix = format!("--cgroup-prefix=/{}/our", scratch.name());
    let launch = Launch::new(FANWARD, &scratch);
    let _sensor = launch.flags(&[&prefix, &socket_flag(&scratch.path("mock"))]).start();
    scratch.cgroup(&format!("theirs/{later}"));
    scratch.cgroup(&format!("ours/{inside}"));
    let was_asked_about = |id: &String| engine.requests().iter().any(|it| it.contains(id));
    eventually("it asks about the one inside", || was_asked_about(&inside));
    assert!(!was_asked_about(&earlier) && !was_asked_about(&later));

    let refusal = fanward(&["doctor", "--cgroup-prefix=kubepods"]).run();
    assert!(refusal.code == Some(2) && refusal.stderr.contains("/kubepods"), "{refusal:?}");
}

/// So it is with a container in a virtual machine, and with one whose cgroup has another name.
#[test]
fn a_container_that_only_its_engine_knows_of_is_reported() {
    let scratch = Scratch::new();
    let containerd = Containerd::start(&scratch);
    containerd.import("default", &Image::busybox());
    let launch = Launch::new(FANWARD, &scratch).policy(&policy("protect", &[NOBODY]));
    let sensor = launch.flags(&[&socket_flag(&containerd.socket())]).start();
    let cgroup = format!("--cgroup=/{}/some/where", scratch.name());
    let run = ["run", "--detach", &cgroup, Containerd::IMAGE, "hidden", "sleep", "600"];
    containerd.ctr("default").args(run).run().ok();

    let listed = sensor.workload("hidden", "unguarded");
    assert!(has(&listed["reason"], "its engine says that it runs"), "{listed}");
    assert_eq!(listed["image"], Containerd::IMAGE);
    assert_eq!([&listed["state"], &listed["profile_mode"]], ["unmanaged", "Protect"]);
    assert!(sensor.cli(&["workloads"]).ok().contains(" protect  unguarded "));
    eventually("it is ready all the same", || sensor.is_ready());
    containerd.ctr("default").args(["tasks", "delete", "--force", "hidden"]).run().ok();
    eventually("it has left the list", || names(&sensor) == json!([]));
    sensor.flush();
    assert_eq!(sensor.count(&json!({"name": "Container.Unguarded", "workload_id": "hidden"})), 1);
}

/// This process has begun its program outside the cgroup, so eBPF does not count it as the cgroup's.
#[test]
fn a_container_whose_first_process_is_not_attributed_to_it_is_never_called_armed() {
    let scratch = Scratch::new();
    let image = Image::busybox();
    let mut command = Daemon::command("unshare");
    command.args(["--mount", "chroot"]).arg(image.root()).args(["/bin/sleep", "600"]);
    let mut process = Daemon::start(&mut command, &scratch.path("process.log"));
    let pid = process.pid();
    let id = format!("{pid:064x}");
    let listed = json!([{"Id": id, "Names": ["/odd"], "Image": "app", "State": "running"}]);
    let _engine =
        MockEngine::start(&scratch.path("mock"), false, json!({"/containers/json": listed}));
    let launch = Launch::new(FANWARD, &scratch).policy(&policy("protect", &[NOBODY]));
    let launch = launch.flags(&[&socket_flag(&scratch.path("mock")), "--hold-timeout=2"]);
    let cgroup = scratch.cgroup(&id);
    let sensor = launch.start();
    process.until("it sleeps", || {
        fs::read_to_string(format!("/proc/{pid}/comm")).unwrap() == "sleep\n"
    });
    fs::write(cgroup.join("cgroup.procs"), pid.to_string()).unwrap();

    eventually("it is said not to be attributed", || {
        let listed = sensor.call("GET", "/v1/workload/odd", &Value::Null).json()["workload"].take();
        assert_ne!(listed["guard"], "armed");
        listed["guard"] == "unguarded" && has(&listed["reason"], "is not attributed to it")
    });
    sensor.incident(&json!({"name": "Container.Unguarded", "workload_id": id}));
    assert!(!sensor.is_ready());
}

#[test]
fn a_container_is_armed_only_once_its_program_has_begun() {
    let scratch = Scratch::new();
    let image = Image::busybox();
    let launch = Launch::new(FANWARD, &scratch).policy(&policy("protect", &[NOBODY]));
    let runc = Runc::new(&launch, &image);
    let sensor = launch.start();
    runc.create("app", "any/app", &["sleep", "600"]);
    assert_eq!(sensor.get("/v1/workload/app")["workload"]["guard"], "arming");
    eventually("what has not started does not count", || sensor.is_ready());
    runc.command().args(["start", "app"]).run().ok();
    sensor.workload("app", "armed");
}

#[test]
fn a_sensor_outside_the_nodes_pid_namespace_says_that_it_guards_nothing() {
    let scratch = Scratch::new();
    let docker = Docker::start(&scratch);
    docker.import("app", &Image::busybox());
    let app = docker.container("app", &[]);
    let launch = Launch::new(FANWARD, &scratch).policy(&policy("protect", &[NOBODY]));
    let sensor = launch
        .under(&["unshare", "--pid", "--kill-child", "--mount-proc", "--propagation=slave"])
        .start();
    let listed = sensor.workload(&app.id, "unguarded");
    assert!(has(&listed["reason"], "--pid=host"), "{listed}");
    sensor.daemon.signal(rustix::process::Signal::KILL);
}

#[test]
fn before_linux_6_1_the_maps_of_tracepoints_are_preallocated() {
    const NO_PREALLOC: &str = "map_flags:\t0x1\n";
    // These four are used by the LSM programs alone.
    const OF_LOCKS: usize = 4;
    let maps_of = |sensor: &Sensor| -> String {
        let files = fs::read_dir(format!("/proc/{}/fdinfo", sensor.pid())).unwrap().flatten();
        files.filter_map(|file| fs::read_to_string(file.path()).ok()).collect()
    };
    assert!(maps_of(&lone_sensor(&[])).matches(NO_PREALLOC).count() > OF_LOCKS);
    // The kernel then gives its release as 2.6.
    let node = Node::with(&Image::busybox(), |launch| {
        launch.policy(&policy("protect", &[NOBODY])).under(&["setarch", "--uname-2.6"])
    });
    assert_eq!(node.sensor.get("/v1/status")["features"]["attribution"], "ebpf");
    let maps = maps_of(&node.sensor);
    assert!(maps.contains("max_entries:\t16384\nmap_flags:\t0x0\n"), "{maps}");
    assert_eq!(maps.matches(NO_PREALLOC).count(), OF_LOCKS, "{maps}");
    node.docker.run(&["app", "cat", "/secrets/key"]).denied();
}

#[test]
fn policy_check_warns_of_a_filter_that_can_never_be_guarded() {
    let scratch = Scratch::new();
    let path = scratch
        .write("p.yaml", policy("protect", &["{filter: /proc/kcore, behavior: block_access}"]));
    let output = Command::new(FANWARD).args(["policy", "check"]).arg(path).run();
    assert!(
        output.stderr.contains("p.yaml:6: the filter `/proc/kcore` can never be guarded"),
        "{output:?}"
    );
    output.ok();
}
