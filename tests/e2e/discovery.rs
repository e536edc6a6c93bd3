//! Engines that tell late, sleep, move or lie elsewhere.

use std::{fs, os::unix::fs::symlink, thread};

use rustix::process::Signal;
use testbed::{Containerd, CrioStandIn, Podman, Systemd};

use crate::node::*;

fn unguarded() -> Value {
    json!({"name": "Container.Unguarded"})
}

#[test]
fn a_container_that_is_listed_only_after_its_creation_is_armed_before_it_starts() {
    for with_hook in [false, true] {
        let scratch = Scratch::new();
        let image = Image::busybox();
        let launch = Launch::new(FANWARD, &scratch)
            .policy(&protecting("namespace", "=", "shop", NOBODY))
            .flags(&[&socket_flag(&CrioStandIn::socket_in(&scratch))]);
        let mut runc = Runc::new(&launch, &image);
        runc.mount("out", "/tmp");
        if !with_hook {
            runc.spec["hooks"] = json!({});
        }
        let crio = CrioStandIn::start(&scratch, runc);
        let sensor = launch.start();
        crio.run_sandbox();
        let expected = ["a", "b", "c", "d", "e"];
        for name in expected {
            crio.run_container(
                name,
                &format!("cat /secrets/key > /tmp/{name} 2>&1; exec sleep 600"),
            );
            let output =
                || fs::read_to_string(scratch.path(&format!("out/{name}"))).unwrap_or_default();
            eventually("it has read", || !output().is_empty());
            assert!(output().contains("Operation not permitted"), "{}", output());
            assert_eq!(sensor.workload(name, "armed")["image"], CrioStandIn::IMAGE);
        }
        eventually("the sandbox is passed over", || names(&sensor) == json!(expected));
        sensor.flush();
        assert_eq!(sensor.count(&unguarded()), 0);
    }
}

#[test]
fn a_pod_that_is_pinned_by_digest_is_selected_by_its_images_name() {
    let scratch = Scratch::new();
    let containerd = Containerd::start(&scratch);
    containerd.import("k8s.io", &Image::debian());
    let images =
        |arguments: &[&str]| containerd.ctr("k8s.io").arg("images").args(arguments).run().ok();
    let ids = || {
        Vec::from_iter(
            images(&["list", "--quiet"])
                .lines()
                .filter(|it| it.starts_with("sha256:"))
                .map(str::to_owned),
        )
    };
    let pod = containerd.pod("web-0", "shop", &[]);
    let known = ids();
    containerd.import_as("localhost/shop:1", "k8s.io", &Image::busybox());
    let id = eventually_some("its id", || ids().into_iter().find(|id| !known.contains(id)));
    let digest = images(&["list", "name==localhost/shop:1"]);
    let pinned = format!(
        "localhost/shop@{}",
        digest.split_whitespace().find(|it| it.starts_with("sha256:")).unwrap()
    );
    images(&["tag", "localhost/shop:1", &pinned]);
    images(&["remove", "localhost/shop:1"]);

    let launch = Launch::new(FANWARD, &scratch).policy(&protecting(
        "image",
        "prefix",
        "localhost/shop",
        NOBODY,
    ));
    let sensor = launch.flags(&[&socket_flag(&containerd.socket())]).start();
    // The kubelet asks for the image by its id.
    let container = pod.container_of(&id, "app", "exec sleep 600");
    assert_eq!(sensor.workload(&container, "armed")["image"], pinned);
    pod.exec(&container, "cat /secrets/key").denied();
}

#[test]
fn a_start_waits_for_podmans_api_and_is_reported_if_that_comes_too_late() {
    let scratch = Scratch::new();
    let podman = Podman::without_service(&scratch, &Image::busybox());
    let launch = Launch::new(FANWARD, &scratch)
        .policy(&protecting("tier", "=", "front", NOBODY))
        .flags(&[&socket_flag(&podman.socket())]);
    let mut sensor = launch.clone().flags(&["--hold-timeout=1"]).start();
    let late = podman.run(&["--detach", "--label=tier=front", "app", "sleep", "600"]).ok();
    let [entry] = sensor.unidentified([&late]);
    assert!(entry["reason"].as_str().unwrap().contains("podman.socket"), "{entry}");
    let service = podman.start_service();
    sensor.workload(&late, "armed");
    let incident = sensor.incident(&json!({"name": "Container.Unguarded", "workload_id": late}));
    assert!(
        incident["reason"].as_str().unwrap().contains("before its engine would tell"),
        "{incident}"
    );
    sensor.stop();
    drop(service);

    let _ = fs::remove_file(podman.socket());
    let _sensor = launch.start();
    let id_file = scratch.arg("id");
    thread::scope(|scope| {
        let run =
            ["--rm", "--label=tier=front", "--cidfile", &id_file, "app", "cat", "/secrets/key"];
        let podman = &podman;
        let early = scope.spawn(move || podman.run(&run));
        eventually("it is built, and waits", || {
            let id = fs::read_to_string(&id_file).unwrap_or_default();
            fs::read_to_string(
                scratch.path(&format!("podman/runroot/overlay-containers/{id}/userdata/pidfile")),
            )
            .is_ok()
        });
        let _service = podman.start_service();
        early.join().unwrap().denied();
    });
}

fn write_socket_unit(scratch: &Scratch, name: &str, socket: &std::path::Path, command_line: &str) {
    // This Podman ends after one idle second, so it starts more often than systemd allows by default.
    let head = "[Unit]\nDefaultDependencies=no\nStartLimitIntervalSec=0\n";
    scratch.write(
        &format!("units/{name}.socket"),
        format!("{head}[Socket]\nListenStream={}\n", socket.display()),
    );
    scratch.write(
        &format!("units/{name}.service"),
        format!("{head}[Service]\nSuccessExitStatus=SIGKILL\nExecStart={command_line}\n"),
    );
}

#[test]
fn a_stopped_docker_is_not_started_through_its_socket_and_an_idle_podman_is() {
    let scratch = Scratch::new();
    let podman = Podman::without_service(&scratch, &Image::busybox());
    let settings = json!({"hosts": ["fd://"], "live-restore": null});
    let containerd = Containerd::start(&scratch);
    let config = Docker::write_settings(&scratch, &settings);
    let dockerd = format!("/usr/sbin/dockerd --config-file {}", config.display());
    write_socket_unit(&scratch, "docker", &Docker::socket_in(&scratch), &dockerd);
    write_socket_unit(
        &scratch,
        "podman",
        &podman.socket(),
        &(podman.command_line() + " system service --time=1"),
    );
    let systemd = Systemd::start(&scratch);
    systemd.ctl("start docker.socket podman.socket").ok();

    let sockets = [Docker::socket_in(&scratch), containerd.socket(), podman.socket()]
        .map(|it| socket_flag(&it));
    let launch = Launch::new(FANWARD, &scratch).policy(&policy("protect", &[NOBODY]));
    let sensor = launch.flags(&[&sockets[0], &sockets[1], &sockets[2]]).start();
    containerd.import(&scratch.name(), &Image::busybox());
    let assert_docker_stays_stopped = || {
        eventually("it says why", || sensor.degraded("runtime").contains("it is stopped"));
        let run = ["run", "--rm", Containerd::IMAGE, "plain", "cat", "/secrets/key"];
        containerd.ctr(&scratch.name()).args(run).run().denied();
        fanward(&["doctor", &sockets[0], "--runtime-binary"]).arg(scratch.runc()).run();
        fanward(&["compliance", "--no-host", &sockets[0]]).run();
        assert_eq!(systemd.show("docker.service", "ActiveState"), "inactive");
    };
    assert_docker_stays_stopped();

    let answers = format!("answers socket=\"{}\"", Docker::socket_in(&scratch).display());
    let start_docker = || {
        let log_length = sensor.daemon.log().len();
        systemd.ctl("start docker.service").ok();
        eventually("it is found", || sensor.daemon.log()[log_length..].contains(&answers));
    };
    // The sensor asks Docker about each cgroup that is named like a container's.
    let make_question = |number: u32| scratch.cgroup(&format!("{number:064x}"));

    start_docker();
    let cgroups = thread::scope(|scope| {
        let stop = scope.spawn(|| systemd.ctl("stop docker.service").ok());
        Vec::from_iter((1..=200).take_while(|_| !stop.is_finished()).map(make_question))
    });
    cgroups.iter().for_each(|cgroup| fs::remove_dir(cgroup).unwrap());
    assert_docker_stays_stopped();

    // The worst moment, made to last: Docker holds its socket, and will accept nothing more.
    start_docker();
    let pid = systemd.show("docker.service", "MainPID").parse().unwrap();
    let writes = strace(&sensor, "fanward", &["-etrace=write,writev,sendto", "-s200"]);
    testbed::signal(pid, Signal::STOP);
    let traced = writes.log().len();
    make_question(0);
    eventually("a request is on its way", || writes.log()[traced..].contains("GET /containers"));
    testbed::signal(pid, Signal::KILL);
    assert_docker_stays_stopped();

    systemd.ctl("stop podman.service").ok();
    podman.run(&["--rm", "app", "cat", "/secrets/key"]).denied();
    assert_eq!(sensor.get("/v1/status")["runtimes"][2]["kind"], "podman");

    systemd.ctl("stop podman.socket podman.service").ok();
    eventually("it no longer passes for idle", || {
        sensor.degraded("runtime").contains("Connection refused")
    });
}

#[test]
fn a_runtime_that_is_not_held_is_reported_and_is_held_once_k3s_has_unpacked_it() {
    let scratch = Scratch::new();
    let containerd = Containerd::start(&scratch);
    containerd.import(&scratch.name(), &Image::busybox());
    let place = |directory: &str, name| scratch.directory(&format!("node/{directory}")).join(name);
    fs::hard_link(containerd.socket(), place("var/snap/microk8s/common/run", "containerd.sock"))
        .unwrap();
    let data = "var/lib/rancher/k3s/data";
    fs::copy(scratch.runc(), place(&format!("{data}/old/bin"), "runc")).unwrap();
    symlink(format!("/{data}/old"), place(data, "current")).unwrap();
    let sensor = Launch::new(FANWARD, &scratch)
        .policy(&policy("protect", &[NOBODY]))
        .searching("node")
        .start();
    let ctr = |arguments: &[&str]| containerd.ctr(&scratch.name()).args(arguments).run();

    // A stopped sensor cannot win the race against a start that nothing holds.
    sensor.signal(Signal::STOP);
    ctr(&["run", "--detach", Containerd::IMAGE, "unheld", "sleep", "600"]).ok();
    sensor.signal(Signal::CONT);
    let incident =
        sensor.incident(&json!({"name": "Container.Unguarded", "workload_id": "unheld"}));
    assert!(incident["reason"].as_str().unwrap().contains("--runtime-binary"), "{incident}");

    let new = place(&format!("{data}/new/bin"), "runc");
    fs::hard_link(scratch.runc(), &new).unwrap();
    let inode = format!("ino:{:x} ", rustix::fs::stat(&new).unwrap().st_ino);
    let held = |mark: &String| mark.contains(&inode) && mark.contains("mask:40000");
    eventually("the new runc is held", || sensor.marks().iter().any(held));
    for _ in 0..5 {
        ctr(&["run", "--rm", Containerd::IMAGE, "held", "cat", "/secrets/key"]).denied();
    }
    sensor.flush();
    assert_eq!(sensor.count(&unguarded()), 1);
}

/// This Docker runs as root, in the places of a rootless one.
#[test]
fn a_users_engine_is_found_and_is_believed_about_that_users_cgroups_alone() {
    let scratch = Scratch::new();
    let docker = Docker::start(&scratch);
    docker.import("app", &Image::busybox());
    fs::hard_link(scratch.runc(), scratch.directory("node/usr/bin").join("runc")).unwrap();
    let sensor = Launch::new(FANWARD, &scratch)
        .policy(&policy("protect", &[NOBODY]))
        .searching("node")
        .start();
    let socket = scratch.directory("node/run/user/4242").join("docker.sock");
    fs::hard_link(Docker::socket_in(&scratch), &socket).unwrap();
    std::os::unix::fs::chown(&socket, Some(4242), None).unwrap();

    let elsewhere = docker.container("app", &[]);
    let parent = format!("--cgroup-parent=/{}/user-4242.slice/user@4242.service", scratch.name());
    let own = docker.container("app", &[&parent, "--name=own"]);
    sensor.workload(&own.id, "armed");
    own.exec("cat /secrets/key").denied();
    sensor.unidentified([&elsewhere.id]);
    assert_eq!(names(&sensor), json!(["own"]));
}

/// Once an image's tag has moved on, only Docker's files have its name while a container starts.
#[test]
fn dockers_data_directory_is_read_under_the_host_root() {
    let scratch = Scratch::new();
    let docker = Docker::start(&scratch);
    docker.import("app", &Image::busybox());
    let app = docker.container("app", &[]);
    docker.import("app", &Image::busybox().file("/new", ""));
    let data = scratch.arg("docker/data");
    let moved = scratch.directory(&format!("node{data}"));
    let hide = format!(
        r#"mount --bind {data} {}; mount -t tmpfs none {data}; exec "$@""#,
        moved.display()
    );
    let sensor = Launch::new(FANWARD, &scratch)
        .flags(&["--host-root", &scratch.arg("node"), "--no-host"])
        .under(&["unshare", "--mount", "--propagation=slave", "sh", "-ec", &hide, "sh"])
        .start();
    assert_eq!(sensor.workload(&app.id, "armed")["image"], "app");
    eventually("Docker has been asked", || {
        sensor.daemon.log().contains("a container engine answers")
    });
    app.docker("stop");
    eventually("it has ended", || names(&sensor) == json!([]));
    app.docker("start");
    assert_eq!(sensor.workload(&app.id, "armed")["image"], "app");
}
