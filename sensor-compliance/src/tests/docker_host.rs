//! Where Docker's files and ports are found, and a host without Docker.

use super::*;

#[test]
fn dockers_files_are_found_wherever_a_package_puts_them() {
    let mut host = FakeHost::new();
    let files = "/usr/sbin/dockerd /opt/bin/runc /snap/config/daemon.json /snap/run/containerd/containerd.sock";
    files.split(' ').for_each(|path| host.file(path, "{}", 0o666));
    host.file("/etc/audit/audit.rules", "-w /opt/bin/runc\n-w /snap/config", 0o600);
    host.run("PATH=/opt/bin:/usr/bin dockerd --config-file=/snap/config/daemon.json --exec-root=/snap/run");
    host.docker(json!({})).expect(&[
        ("D.1.1.3", "WARN", "/usr/sbin/dockerd"),
        ("D.1.1.6", "PASS", ""),
        ("D.1.1.14", "ERROR", "cannot be found"),
        ("D.1.1.18", "PASS", ""),
        ("D.3.24", "WARN", "/snap/run/containerd/containerd.sock is 666"),
    ]);
}

#[test]
fn an_engine_that_is_silent_is_an_error_and_one_that_is_not_docker_is_info() {
    let host = FakeHost::new();
    let silent = items(host.runner(&host.directory.path("absent")).docker().unwrap());
    assert_eq!((silent.at("ERROR").len(), silent.0.len()), (85, 85));
    for (other, count) in
        [(items(host.beside_podman(Runner::docker)), 85), (host.kubernetes(), 131)]
    {
        assert_eq!((other.at("INFO").len(), other.0.len()), (count, count));
    }
}

#[test]
fn a_port_of_the_socket_unit_counts_and_an_unseen_swarm_port_does_not_pass() {
    let mut host = FakeHost::new();
    host.run("dockerd -H fd://");
    let check = || host.docker(json!({"Swarm": {"ControlAvailable": true}}));
    host.file("/lib/systemd/system/docker.socket", "[Socket]\nListenStream=2375\n", 0o644);
    check().expect(&[("D.2.7", "WARN", "tlsverify"), ("D.7.2", "ERROR", "port 2377")]);
    let local = "[Socket]\nListenStream=\nListenStream=/run/docker.sock\n";
    host.file("/etc/systemd/system/docker.socket.d/local.conf", local, 0o644);
    check().expect(&[("D.2.7", "INFO", "no TCP port")]);
}
