use testbed::{Containerd, MockEngine, Podman};

use super::*;

/// Made here, so that no scanner finds one in this file.
pub fn secret() -> String {
    format!("ghp_{}", "a1B2c3D4e5F6".repeat(3))
}

fn check(socket: &std::path::Path) -> Items {
    run_checks(&["--no-host", "--runtime-socket", &socket.to_string_lossy()])
}

#[test]
fn each_container_check_passes_and_fails() {
    let scratch = Scratch::new();
    let docker = Docker::start(&scratch);
    docker.import("app", &Image::debian().copy("/bin/sleep".as_ref(), "/usr/sbin/sshd"));
    // A scan must not enter this volume.
    let volume = scratch.write("volume/key", secret());
    let options = format!(
        "--name=good --user=33 --memory=64m --cpu-shares=512 --read-only --restart=on-failure:5 --pids-limit=50 \
        --security-opt=no-new-privileges --health-cmd=true --cap-drop=ALL --volume={}:/volume:ro",
        volume.parent().unwrap().display()
    );
    let good = docker.container("app", &options.split(' ').collect::<Vec<_>>());
    let socket = Docker::socket_in(&scratch).display().to_string();
    // Only the engine knows its variable.
    let options = format!(
        "run --detach --name=bad --cap-add=NET_ADMIN --network=host --pid=host --ipc=host --uts=host --userns=host --restart=always \
        --security-opt=seccomp=unconfined --cgroup-parent=/{} --volume={}:/s:shared --volume={}:/run/docker.sock --volume={socket}:/m \
        --env=T={} app env -i /usr/sbin/sshd 600",
        scratch.name(),
        scratch.directory("shared").display(),
        scratch.write("docker.sock", "").display(),
        secret(),
    );
    let bad = docker.command().args(options.split(' ')).run().ok();
    let pid = docker.command().args(["inspect", "--format={{.State.Pid}}", "bad"]).run().ok();
    eventually("sshd runs", || fs::read(format!("/proc/{pid}/comm")).unwrap() == b"sshd\n");
    docker.command().args(["exec", "bad", "chmod", "u+s", "/usr/bin/cat"]).run().ok();
    // As `docker exec --privileged` would leave one, where a machine may hand out every capability.
    let privileged = Daemon::start(Daemon::command("sleep").arg("600"), &scratch.path("sleep.log"));
    let hierarchy = ["/sys/fs/cgroup/unified", "/sys/fs/cgroup"]
        .into_iter()
        .find(|path| fs::exists(path).unwrap())
        .unwrap();
    fs::write(
        format!("{hierarchy}/{}/{bad}/cgroup.procs", scratch.name()),
        privileged.pid().to_string(),
    )
    .unwrap();
    let real = check(&Docker::socket_in(&scratch));

    // What this kernel has no module or no bridge for is laid over the real inspections.
    let mut answers = json!({"/info": {}, "/containers/json": []});
    for (id, name) in [(&good.id, "good"), (&bad, "bad")] {
        let mut inspected =
            serde_json::from_str::<Value>(&docker.command().args(["inspect", id]).run().ok())
                .unwrap()[0]
                .take();
        let (address, port) = if name == "good" { ("127.0.0.1", "8080") } else { ("", "80") };
        inspected["NetworkSettings"]["Ports"] =
            json!({"80/tcp": [{"HostIp": address, "HostPort": port}]});
        if name == "good" {
            (inspected["AppArmorProfile"], inspected["ProcessLabel"]) =
                (json!("docker-default"), json!("container_t"));
            // Neither lets it write to the host's /etc.
            inspected["Mounts"] = json!([
                {"Source": "/etc", "Destination": "/x", "RW": false},
                {"Source": "/srv/app", "Destination": "/etc", "RW": true},
            ]);
        } else {
            (inspected["AppArmorProfile"], inspected["ProcessLabel"]) =
                (json!("unconfined"), json!(""));
            (inspected["HostConfig"]["Privileged"], inspected["Mounts"]) =
                (json!(true), json!([{"Source": "/etc/", "RW": true}, {"Source": "/var/run/"}]));
        }
        answers["/containers/json"]
            .as_array_mut()
            .unwrap()
            .push(json!({"Id": id, "Names": [name], "Image": "app"}));
        answers[format!("/containers/{id}/json")] = inspected;
    }
    let _engine = MockEngine::start(&scratch.path("mock"), false, answers);
    let mocked = check(&scratch.path("mock"));

    let of = |name| [real.only("workload_name", name), mocked.only("workload_name", name)];
    assert_eq!(each_passes_and_fails(&of("good"), &of("bad")), 26 + 2);
    assert_eq!(of("good")[1].at("WARN"), BTreeSet::new());
    of("bad")[1].expect(&[("D.5.32", "WARN", "/var/run")]);
    let only_mocked: Vec<_> =
        of("bad")[1].at("WARN").difference(&of("bad")[0].at("WARN")).cloned().collect();
    assert!(
        only_mocked
            .iter()
            .all(|id| ["D.5.2", "D.5.3", "D.5.5", "D.5.6", "D.5.8", "D.5.14"].contains(&&**id)),
        "{only_mocked:?}"
    );
    of("bad")[0].expect(&[
        ("D.5.4", "WARN", "NET_ADMIN"),
        ("D.5.15", "WARN", "unlimited"),
        ("D.5.32", "WARN", &socket),
        ("D.4.10", "WARN", "$EnvVariables"),
    ]);
}

#[test]
fn pods_ctr_and_podman_containers_are_checked_too() {
    let scratch = Scratch::new();
    let image = Image::debian();
    let containerd = Containerd::start(&scratch);
    let namespace = scratch.name();
    ["k8s.io", &namespace].iter().for_each(|namespace| containerd.import(namespace, &image));
    let pod = containerd.pod("web-0", "shop", &[]);
    pod.container("nginx", "exec sleep 600");
    let mount = format!(
        "--mount=type=bind,src={},dst=/s,options=rbind:ro",
        scratch.write("containerd.sock", "").display()
    );
    containerd
        .ctr(&namespace)
        .args([
            "run",
            "--detach",
            "--read-only",
            "--seccomp",
            "--memory-limit=64000000",
            &mount,
            Containerd::IMAGE,
            "plain",
        ])
        .run()
        .ok();
    let items = check(&containerd.socket());
    assert_eq!((items.0.len(), items.at("ERROR")), (2 * 34, BTreeSet::new()));
    items.only("workload_name", "nginx").expect(&[
        ("D.4.1", "WARN", "the user is 0"),
        ("D.5.4", "PASS", ""),
        ("D.5.5", "PASS", ""),
        ("D.5.8", "PASS", ""),
        ("D.5.10", "WARN", "net"),
        ("D.5.11", "WARN", ""),
        ("D.5.16", "PASS", ""),
        ("D.5.22", "WARN", ""),
        ("D.5.25", "PASS", ""),
        ("D.5.27", "INFO", "health checks"),
    ]);
    let passes = ["D.5.10", "D.5.11", "D.5.13", "D.5.22", "D.5.26"].map(|id| (id, "PASS", ""));
    items
        .only("workload_name", "plain")
        .expect(&[&passes[..], &[("D.5.32", "WARN", "containerd.sock")]].concat());

    let podman = Podman::start(&scratch, &image);
    podman
        .run(&[
            "--detach",
            "--name=p",
            "--user=33",
            "--read-only",
            "--cap-add=SYS_PTRACE",
            "app",
            "sleep",
            "600",
        ])
        .ok();
    let items = check(&podman.socket());
    assert_eq!(items.at("ERROR"), BTreeSet::new());
    items.expect(&[
        ("D.4.1", "PASS", ""),
        ("D.5.13", "PASS", ""),
        ("D.5.4", "WARN", "SYS_PTRACE"),
        ("D.5.11", "WARN", ""),
    ]);
}
