use testbed::MockEngine;

use super::*;

const FILES: &str = "/usr/bin/dockerd /lib/systemd/system/docker.service /lib/systemd/system/docker.socket /etc/default/docker \
    /etc/containerd/config.toml /etc/sysconfig/docker /usr/bin/containerd /usr/bin/containerd-shim /usr/bin/containerd-shim-runc-v1 \
    /usr/bin/containerd-shim-runc-v2 /usr/bin/runc /run/containerd/containerd.sock /etc/docker/certs.d/r/ca.crt /tls/ca /tls/cert /tls/key";

/// A swarm, a bridge and an aufs cannot be had on a test machine, so a mock gives those answers.
fn fixture(good: bool, swarm: bool) -> Items {
    let mut host = FakeHost::new();
    let config = match good {
        true => json!({
            "icc": false, "tlsverify": true, "userns-remap": "default", "authorization-plugins": ["x"], "no-new-privileges": true,
            "userland-proxy": false, "hosts": ["tcp://127.0.0.1:2376"],
        }),
        false => {
            json!({"log-level": "debug", "iptables": false, "cgroup-parent": "/x", "storage-opts": ["dm.basesize=20G"]})
        }
    };
    host.file("/etc/docker/daemon.json", config.to_string(), 0o600);
    FILES.split(' ').for_each(|path| host.file(path, "", 0o400));
    let data = host.scratch.directory("host/var/lib/docker");
    host.run(&format!(
        "dockerd --tlscacert /tls/ca --tlscert=/tls/cert --tlskey /tls/key {}",
        if good { "" } else { "-H tcp://0.0.0.0 --insecure-registry r" }
    ));
    host.file(
        "/proc/1/net/tcp",
        format!("0: {}:0949 00000000:0000 0A", if good { "0100007F" } else { "00000000" }),
        0o444,
    );
    if good {
        std::process::Command::new("mount").args(["-t", "tmpfs", "none"]).arg(data).run().ok();
        host.file("/etc/environment", "DOCKER_CONTENT_TRUST=1\n", 0o644);
        host.file("/etc/audit/rules.d/docker.rules", "-w /usr/bin -k d\n-w /run/containerd/\n-w /etc\n-a always,exit -F dir=/lib/systemd\n-w /var/lib/docker", 0o600);
    } else {
        FILES
            .split(' ')
            .chain(["/etc/docker", "/etc/docker/daemon.json"])
            .for_each(|path| host.set(path, 0o777, 7));
        host.file("/etc/group", "docker:x:999:intern\n", 0o644);
        host.file("/etc/audit/audit.rules", "# -w /usr/bin\n-a never,exit -F dir=/etc\n", 0o600);
    }
    let pick = |when_good: Value, when_bad: Value| if good { when_good } else { when_bad };
    let answers = json!({
        "/info": {
            "DockerRootDir": "/var/lib/docker", "Driver": pick(json!("overlay2"), json!("aufs")), "LiveRestoreEnabled": good,
            "LoggingDriver": pick(json!("syslog"), json!("json-file")), "ExperimentalBuild": !good,
            "Swarm": {
                "LocalNodeState": if swarm { "active" } else { "inactive" }, "ControlAvailable": swarm, "Managers": pick(json!(3), json!(9)),
                "Cluster": {"Spec": {"EncryptionConfig": {"AutoLockManagers": good}}},
            },
        },
        "/images/json": [{"Id": "i", "RepoTags": ["app:1"]}],
        "/images/i/json": {"Config": {"Healthcheck": {"Test": [if good { "CMD" } else { "NONE" }]}}},
        "/images/i/history": [{"CreatedBy": "/bin/sh -c #(nop) ADD file:1 in /app"}],
        "/networks": [{"Name": "n", "Driver": "overlay", "Options": pick(json!({"encrypted": ""}), json!({}))}],
        "/secrets": [],
    });
    let socket = host.scratch.path("sock");
    let _engine = MockEngine::start(&socket, false, answers);
    chown(&socket, Some(0), Some(if good { 999 } else { 0 })).unwrap();
    fs::set_permissions(&socket, fs::Permissions::from_mode(if good { 0o660 } else { 0o666 }))
        .unwrap();
    run_checks(&["--host-root", &host.root(), "--runtime-socket", &socket.to_string_lossy()])
        .only("category", "docker")
}

#[test]
fn each_host_check_passes_and_fails() {
    let good = [fixture(true, false), fixture(true, true)];
    let bad = [fixture(false, false), fixture(false, true)];
    assert_eq!(each_passes_and_fails(&good, &bad), 64);
    assert_eq!(good[0].at("WARN"), BTreeSet::new());
    good[0].expect(&[("D.7.1", "INFO", "manages no swarm"), ("D.4.9", "MANUAL", "app:1")]);
    bad[0].expect(&[
        ("D.3.14", "WARN", "the mode of /tls/key is 777, not 400 or stricter"),
        ("D.2.2", "WARN", "icc, by default, is true, not false"),
    ]);
}

#[test]
fn a_real_dockerds_settings_count_as_flags_and_in_its_file() {
    let host = FakeHost::new();
    let scratch = Scratch::new();
    let docker = Docker::start_with(
        &scratch,
        &["--no-new-privileges", "--log-level", "warn", "--insecure-registry=r.example"],
    );
    docker.import("app", &Image::busybox());
    let socket = Docker::socket_in(&scratch).display().to_string();
    run_checks(&["--host-root", &host.root(), "--runtime-socket", &socket]).expect(&[
        ("D.2.14", "PASS", ""),
        ("D.2.3", "WARN", "log-level is warn"),
        ("D.2.5", "WARN", "r.example"),
        ("D.2.4", "WARN", "iptables is false"),
        ("D.2.15", "PASS", ""),
        ("D.2.7", "INFO", "no TCP port"),
        ("D.3.17", "PASS", ""),
        ("D.3.16", "PASS", ""),
        ("D.3.19", "INFO", "/etc/default/docker does not exist"),
        ("D.4.6", "WARN", "app:latest"),
        ("D.1.2.2", "MANUAL", "ServerVersion is "),
        ("K.4.2.1", "INFO", "runs no kubelet"),
    ]);

    scratch.write("docker/daemon.json", r#"{"icc": false, "icc": true}"#);
    let items = run_checks(&["--host-root", &host.root(), "--runtime-socket", &socket]);
    items.expect(&[("D.2.2", "ERROR", "daemon.json"), ("D.2.6", "PASS", "")]);
}
