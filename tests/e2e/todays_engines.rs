//! The core cases on Debian 13's engines: Docker 26, containerd 1.7, Podman 5 and gVisor.

use std::path::Path;

use testbed::{Cgroups, Containerd, Podman, System};

use crate::node::*;

const ONLY_TAC: &str =
    "{filter: /secrets/, behavior: block_access, applications: [/bin/tac], number: 17}";

/// A sensor that guards the containers labelled `tier=front`, so only if their engine has described them.
fn launch(scratch: &Scratch, sockets: &[&Path]) -> Launch {
    let sockets: Vec<_> = sockets.iter().map(|socket| socket_flag(socket)).collect();
    let policy = protecting("tier", "=", "front", &format!("{ONLY_TAC}, {WATCH_DATA}"));
    Launch::new(FANWARD, scratch)
        .policy(&policy)
        .flags(&Vec::from_iter(sockets.iter().map(String::as_str)))
}

/// `exec` runs a script in the running container `id`.
fn assert_guarded(sensor: &Sensor, id: &str, exec: impl Fn(&str) -> testbed::Output) {
    sensor.workload(id, "armed");
    assert_eq!(exec("tac /secrets/key").ok(), "hunter2");
    exec("head /secrets/key").denied();
    exec("ln /secrets/key /tmp/other; head /tmp/other").denied();
    exec("echo two > /data/config").ok();
    sensor.incident(
        &json!({"workload_id": id, "action": "deny", "proc_name": "head", "rule_number": 17}),
    );
    sensor.incident(&json!({"workload_id": id, "operation": "write", "file_path": "/data/config"}));
    let verified: Value = sensor.cli(&["verify", id, "--json"]).ok().parse().unwrap();
    assert_eq!(column(&verified["workloads"][0]["rules"], "result"), json!(["proved"]));
    sensor.flush();
    assert_eq!(sensor.incidents(&json!({"name": "Container.Unguarded"})), [] as [Value; 0]);
}

fn assert_docker_is_guarded(sensor: &Sensor, docker: &Docker) -> Container {
    docker.import("app", &Image::debian());
    for _ in 0..5 {
        docker.run(&["--rm", "--label=tier=front", "app", "cat", "/secrets/key"]).denied();
    }
    let app = docker.container("app", &["--name=web", "--label=tier=front"]);
    assert_guarded(sensor, &app.id, |script| app.sh(script));
    let listed = sensor.workload("web", "armed");
    assert_eq!([&listed["runtime"], &listed["image"]], ["docker", "app"]);
    app
}

/// The sensor knows both sockets, as it does on a real node.
fn docker_with(settings: Value) {
    let scratch = Scratch::new();
    let _system = System::debian_13(&scratch, Cgroups::Version2);
    let docker = Docker::configured(&scratch, settings);
    let sockets = [Docker::socket_in(&scratch), docker.containerd.socket()];
    let mut sensor = launch(&scratch, &[&sockets[0], &sockets[1]]).start();
    let app = assert_docker_is_guarded(&sensor, &docker);
    sensor.stop();

    // containerd alone knows no more than the container's id, and must not pass it for armed.
    let sensor = launch(&scratch, &[&sockets[1]]).start();
    sensor.unidentified([&app.id]);
    assert_eq!(names(&sensor), json!([]));
}

#[test]
fn a_callers_user_is_numbered_as_in_its_user_namespace() {
    let scratch = Scratch::new();
    let _system = System::debian_13(&scratch, Cgroups::Version2);
    let docker = Docker::configured(&scratch, json!({"userns-remap": "default"}));
    docker.import("app", &Image::debian());
    let rule = "{filter: /secrets/, behavior: block_access, \
                callers: [{application: /bin/probe, uid: 33}, {application: /bin/cat, uid: 0}]}";
    let _sensor = Launch::new(FANWARD, &scratch).policy(&policy("protect", &[rule])).start();
    let app = docker.container("app", &[]);
    assert_ne!(app.exec("head /proc/self/uid_map").ok().split_whitespace().nth(1), Some("0"));
    app.exec("cat /secrets/key").ok();
    app.exec("probe open-as 33 /secrets/key").ok();
    app.exec("probe open-as 34 /secrets/key").denied();
    app.exec("probe open /secrets/key").denied();
}

#[test]
fn docker_with_remapped_users() {
    docker_with(json!({"userns-remap": "default"}));
}

#[test]
fn docker_with_the_containerd_image_store_and_a_namespace_of_its_own() {
    docker_with(json!({
        "features": {"containerd-snapshotter": true}, "storage-driver": null, "containerd-namespace": "other",
    }));
}

#[test]
fn containerd_with_pods_and_ctr() {
    let scratch = Scratch::new();
    let _system = System::debian_13(&scratch, Cgroups::AsOnThisMachine);
    let containerd = Containerd::start(&scratch);
    containerd.import("k8s.io", &Image::debian());
    let sensor = launch(&scratch, &[&containerd.socket()]).start();
    let pod = containerd.pod("web-0", "shop", &[("tier", "front")]);
    let id = pod.container("nginx", "cat /secrets/key; exec sleep 600");
    eventually("its first read is denied", || pod.log("nginx").contains("Operation not permitted"));
    assert_guarded(&sensor, &id, |script| {
        let exec = ["tasks", "exec", "--exec-id=test", &id, "sh", "-ec", script];
        containerd.ctr("k8s.io").args(exec).run()
    });
    assert_eq!(names(&sensor), json!(["nginx"]), "a sandbox is no workload");

    containerd.import(&scratch.name(), &Image::busybox());
    let run =
        ["run", "--rm", "--label=tier=front", Containerd::IMAGE, "plain", "cat", "/secrets/key"];
    containerd.ctr(&scratch.name()).args(run).run().denied();
}

#[test]
fn podman_with_a_pod() {
    let scratch = Scratch::new();
    let _system = System::debian_13(&scratch, Cgroups::Version2);
    let podman = Podman::start(&scratch, &Image::debian());
    let sensor = launch(&scratch, &[&podman.socket()]).start();
    for _ in 0..3 {
        podman.run(&["--rm", "--label=tier=front", "app", "cat", "/secrets/key"]).denied();
    }
    podman.pod("shop");
    let run = ["run", "--detach", "--pod=shop", "--name=web", "--label=tier=front"];
    let id = podman.command().args(run).args(["app", "sleep", "600"]).run().ok();
    assert_guarded(&sensor, &id, |script| {
        podman.command().args(["exec", "web", "sh", "-ec", script]).run()
    });
    assert_eq!(names(&sensor), json!(["web"]), "an infra container is no workload");

    // Its name and its lack of an image do not make a container an infra container.
    let root = scratch.directory("plain");
    std::process::Command::new("cp").arg("-aT").arg(Image::busybox().root()).arg(&root).run().ok();
    let imitation =
        ["--rm", "--label=tier=front", "--name=my-infra", "--rootfs", root.to_str().unwrap()];
    podman.run(&[&imitation[..], &["/bin/cat", "/secrets/key"]].concat()).denied();

    // The pod's cgroup is named by its id. A later stranger shows that the time to list it has passed.
    let stranger = Docker::start(&scratch);
    stranger.import("app", &Image::busybox());
    let later = stranger.container("app", &[]);
    sensor.unidentified([&later.id]);
}

#[test]
fn gvisor_is_said_to_be_unguarded() {
    let scratch = Scratch::new();
    let _system = System::debian_13(&scratch, Cgroups::AsOnThisMachine);
    let runsc = json!({"path": "/usr/bin/runsc", "runtimeArgs": ["--network=none"]});
    let docker = Docker::configured(&scratch, json!({"runtimes": {"sandboxed": runsc}}));
    docker.import("app", &Image::busybox());
    let mut sensor = launch(&scratch, &[&Docker::socket_in(&scratch)]).start();
    let options = ["--runtime=sandboxed", "--label=tier=front"];

    let brief =
        docker.run(&[options[0], options[1], "--rm", "--name=brief", "app", "cat", "/secrets/key"]);
    assert_eq!(brief.ok(), "hunter2");
    sensor.incident(&json!({"name": "Container.Unguarded", "workload_name": "brief"}));

    let app = docker.container("app", &options);
    for _ in ["met as it starts", "found running"] {
        let reason = sensor.workload(&app.id, "unguarded")["reason"].clone();
        assert!(
            reason.as_str().unwrap().contains("a kernel of its own, such as gVisor"),
            "{reason}"
        );
        assert_eq!(app.exec("cat /secrets/key").ok(), "hunter2");
        eventually("the sensor is ready all the same", || sensor.is_ready());
        let verified = sensor.cli(&["verify"]);
        assert!(verified.code == Some(1) && verified.stdout.contains("UNGUARDED"), "{verified:?}");
        assert!(sensor.cli(&["workloads"]).ok().contains("is unguarded: it runs on a kernel"));
        let explained = sensor.cli(&["explain", &app.id, "/secrets/key", "cat"]);
        assert!(explained.stderr.contains("the container is unguarded"), "{explained:?}");
        sensor.flush();
        let incident =
            json!({"name": "Container.Unguarded", "workload_id": app.id, "reason": reason});
        assert_eq!(sensor.count(&incident), 1);
        sensor.stop();
        sensor = sensor.launch.start();
    }
    app.docker("rm --force");
    eventually("it has left the list", || names(&sensor) == json!([]));
}

/// As in kind: the engine runs in a container, and the sensor in a container of that engine would have
/// a cgroup namespace below the node's.
#[test]
fn a_nested_engine_is_reported_outside_and_guarded_by_a_sensor_inside() {
    let outside =
        Node::with(&Image::busybox(), |launch| launch.policy(&policy("discover", &[NOBODY])));
    let scratch = Scratch::new();
    let node = System::debian_13_inside(&outside.docker, &scratch, &[FANWARD.as_ref()]);
    let docker = Docker::start(&scratch);

    let as_a_pod = r#"mkdir -p /sys/fs/cgroup/pods/sensor; echo $$ > /sys/fs/cgroup/pods/sensor/cgroup.procs; exec unshare --cgroup "$@""#;
    let mut wrapper = scratch.words_to_run("sh");
    wrapper.extend(["-ec", as_a_pod, "sh"].map(str::to_owned));
    let inside = launch(&scratch, &[&Docker::socket_in(&scratch)])
        .under(&Vec::from_iter(wrapper.iter().map(String::as_str)))
        .start();
    assert_eq!(inside.get("/v1/status")["features"]["attribution"], "proc");
    let app = assert_docker_is_guarded(&inside, &docker);

    let [entry] = outside.sensor.unidentified([&app.id]);
    let expected = format!("it runs inside the container {:.12}", node.id);
    assert!(entry["reason"].as_str().unwrap().contains(&expected), "{entry}");
    assert_eq!(names(&outside.sensor), json!(["node"]));
    drop(docker);
    node.docker("rm --force");
}

/// With eBPF. Its own mount of the cgroup tree shows nothing but its own cgroup.
#[test]
fn a_sensor_in_a_private_cgroup_namespace() {
    let scratch = Scratch::new();
    let _system = System::debian_13(&scratch, Cgroups::Version2);
    let docker = Docker::start(&scratch);
    let own = scratch.cgroup("pods/sensor").display().to_string();
    let enter = format!(
        r#"echo $$ > {own}/cgroup.procs; exec unshare --cgroup --mount --propagation=slave sh -ec 'umount -l /sys/fs/cgroup; mount -t cgroup2 none /sys/fs/cgroup; exec "$@"' sh "$@""#
    );
    let sensor = launch(&scratch, &[&Docker::socket_in(&scratch)])
        .under(&["sh", "-ec", &enter, "sh"])
        .start();
    assert_eq!(sensor.get("/v1/status")["features"]["attribution"], "ebpf");
    assert_docker_is_guarded(&sensor, &docker);
}
