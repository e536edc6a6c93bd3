//! The layouts of Kubernetes' distributions.

use super::*;

const K3S: &str = "/var/lib/rancher/k3s";
const RKE2: &str = "/var/lib/rancher/rke2";

fn files(host: &FakeHost, top: &str, names: &str) {
    names.split_whitespace().for_each(|name| host.file(&format!("{top}/{name}"), "{}", 0o600));
}

/// What is recognised of Kubernetes, and its checks.
fn check(host: &FakeHost) -> (String, Items) {
    let report = host.beside_podman(Runner::kubernetes);
    (report.summary.recognised[0].clone(), items(report))
}

fn k3s_server(data: &str) -> FakeHost {
    let host = FakeHost::new();
    files(
        &host,
        data,
        "server/tls/client-ca.crt server/tls/service.key server/cred/admin.kubeconfig server/cred/scheduler.kubeconfig \
        server/cred/controller.kubeconfig agent/kubelet.kubeconfig agent/kubeproxy.kubeconfig agent/client-ca.crt \
        agent/etc/cni/net.d/10-flannel.conflist",
    );
    host
}

#[test]
fn k3s_is_judged_by_its_defaults_its_files_and_its_arguments() {
    let mut host = k3s_server(K3S);
    host.file("/etc/rancher/k3s/k3s.yaml", "{}", 0o644);
    host.file("/etc/systemd/system/k3s.service", "", 0o644);
    let config = "kube-apiserver-arg: [profiling=true]\nkubelet-arg: [pod-max-pids=100]\n";
    host.file("/etc/rancher/k3s/config.yaml", config, 0o600);
    let more = "kube-apiserver-arg+: [audit-log-maxage=30]\nkubelet-arg: read-only-port=10255\n";
    host.file("/etc/rancher/k3s/config.yaml.d/10.yaml", more, 0o600);
    host.run("k3s kubectl get pods");
    host.run("k3s server --kube-apiserver-arg --enable-admission-plugins+=EventRateLimit --disable-kube-proxy");
    let (recognised, items) = check(&host);
    let components = "k3s: kube-apiserver, kube-controller-manager, kube-scheduler, kubelet;";
    assert!(recognised.starts_with(components), "{recognised}");
    assert_eq!(items.at("ERROR"), BTreeSet::new());
    items.expect(&[
        ("K.1.1.1", "PASS", ""),
        ("K.1.1.9", "PASS", ""),
        ("K.1.1.13", "WARN", "/etc/rancher/k3s/k3s.yaml is 644"),
        ("K.1.1.21", "PASS", ""),
        ("K.1.2.1", "PASS", ""),
        ("K.1.2.9", "PASS", ""),
        ("K.1.2.14", "PASS", ""),
        ("K.1.2.15", "WARN", "--profiling is true"),
        ("K.1.2.17", "PASS", ""),
        ("K.1.2.23", "INFO", "Unix socket"),
        ("K.1.2.27", "WARN", "not set"),
        ("K.2.1", "INFO", "runs no etcd"),
        ("K.4.1.1", "WARN", "k3s.service is 644"),
        ("K.4.2.1", "PASS", ""),
        ("K.4.2.4", "WARN", "10255"),
        ("K.4.2.13", "WARN", "-1"),
        ("K.4.3.1", "INFO", "runs no kube-proxy"),
    ]);
}

#[test]
fn a_k3s_that_hides_its_arguments_is_judged_by_its_unit_or_gives_errors() {
    let host = k3s_server("/data/k3s");
    files(&host, K3S, "server/tls/old.key");
    host.file(
        "/data/k3s/server/db/etcd/config",
        "data-dir: /data/k3s/server/db/etcd\nclient-transport-security: {client-cert-auth: true}",
        0o600,
    );
    set_mode(&host.path("/data/k3s/server/db/etcd"), 0o755);
    host.file(
        "/data/k3s/agent/etc/kubelet.conf.d/00-k3s-defaults.conf",
        "authentication: {anonymous: {enabled: false}}\npodPidsLimit: 9",
        0o600,
    );
    host.file("/proc/7/comm", "k3s-server\n", 0o644);
    host.file("/proc/7/cmdline", "/usr/local/bin/k3s server\0\0\0", 0o644);
    host.file("/proc/7/cgroup", "0::/user.slice/session-1.scope\n", 0o644);
    host.file("/etc/systemd/system/k3s.service", "ExecStart=/usr/local/bin/k3s server", 0o600);
    let (recognised, items) = check(&host);
    assert!(recognised.contains("kubelet (settings not found)"), "{recognised}");
    items.expect(&[
        ("K.1.2.1", "ERROR", "k3s hides its arguments"),
        ("K.4.2.1", "ERROR", "k3s hides its arguments"),
        ("K.1.1.21", "PASS", ""),
    ]);

    host.file("/proc/7/cgroup", "0::/system.slice/k3s.service\n", 0o644);
    let unit = "[Service]\nEnvironmentFile=-/etc/systemd/system/k3s.service.env\nExecStart=/usr/local/bin/k3s \\\n    server \\\n\
        \t'--kube-apiserver-arg' \\\n\t'anonymous-auth=true' \\\n\t$MORE \\\n\n";
    host.file("/etc/systemd/system/k3s.service", unit, 0o600);
    let variables = "K3S_DATA_DIR='/data/k3s'\nMORE=--kube-scheduler-arg=bind-address=0.0.0.0\n";
    host.file("/etc/systemd/system/k3s.service.env", variables, 0o600);
    check(&host).1.expect(&[
        ("K.1.1.1", "PASS", ""),
        ("K.1.2.1", "WARN", "--anonymous-auth is true"),
        ("K.1.2.23", "PASS", ""),
        ("K.1.4.2", "WARN", "0.0.0.0"),
        ("K.1.1.11", "WARN", "/data/k3s/server/db/etcd is 755"),
        ("K.2.2", "PASS", ""),
        ("K.4.2.1", "PASS", ""),
        ("K.4.2.13", "PASS", ""),
    ]);
}

#[test]
fn microk8s_is_judged_by_kubelites_files() {
    let mut host = FakeHost::new();
    let args = "/var/snap/microk8s/42/args";
    files(
        &host,
        "/var/snap/microk8s/42",
        "certs/ca.crt certs/server.key args/kube-scheduler args/kube-proxy",
    );
    let server = "# --anonymous-auth=false\n--authorization-mode='AlwaysAllow'\n--client-ca-file ${SNAP_DATA}/certs/ca.crt\n";
    host.file(&format!("{args}/kube-apiserver"), server, 0o660);
    host.file(&format!("{args}/kubelet"), "--read-only-port=0\n", 0o600);
    host.run(&format!(
        "SNAP_DATA=/var/snap/microk8s/42 kubelite --apiserver-args-file={args}/kube-apiserver --kubelet-args-file={args}/kubelet \
        --scheduler-args-file={args}/kube-scheduler --proxy-args-file={args}/kube-proxy --controller-manager-args-file={args}/gone"
    ));
    let (recognised, items) = check(&host);
    assert!(recognised.starts_with("MicroK8s: kube-apiserver,"), "{recognised}");
    items.expect(&[
        ("K.1.1.1", "WARN", "args/kube-apiserver is 660"),
        ("K.1.1.21", "PASS", ""),
        ("K.1.2.1", "WARN", "by default"),
        ("K.1.2.6", "WARN", "AlwaysAllow"),
        ("K.1.3.2", "ERROR", "args/gone: no such file"),
        ("K.4.2.4", "PASS", ""),
    ]);
}

#[test]
fn the_files_of_rke2_and_talos_are_found_where_they_lie() {
    let mut rke2 = FakeHost::new();
    files(
        &rke2,
        RKE2,
        "server/tls/client-ca.crt server/tls/etcd/peer-ca.key server/cred/admin.kubeconfig",
    );
    set_mode(&rke2.path(&format!("{RKE2}/server/tls/etcd/peer-ca.key")), 0o644);
    rke2.file("/pods/server.yaml", "spec: {containers: [{name: kube-apiserver}]}", 0o644);
    rke2.file("/usr/local/lib/systemd/system/rke2-server.service", "", 0o644);
    rke2.run(&format!("kube-apiserver --client-ca-file={RKE2}/server/tls/client-ca.crt"));
    rke2.run("kube-scheduler --kubeconfig=/no/such/kubeconfig");
    rke2.run("kubelet --pod-manifest-path=/pods");
    let (recognised, items) = check(&rke2);
    assert_eq!(recognised, "RKE2: kube-apiserver, kube-scheduler, kubelet");
    items.expect(&[
        ("K.1.1.1", "WARN", "/pods/server.yaml is 644"),
        ("K.1.1.5", "ERROR", "the manifest of kube-scheduler cannot be found"),
        ("K.1.1.13", "PASS", ""),
        ("K.1.1.15", "ERROR", "/no/such/kubeconfig, which cannot be found"),
        ("K.1.1.21", "WARN", "peer-ca.key is 644"),
        ("K.4.1.1", "WARN", "rke2-server.service"),
    ]);

    let mut talos = FakeHost::new();
    let secrets = "/system/secrets/kubernetes";
    files(
        &talos,
        secrets,
        "kube-apiserver/ca.crt kube-apiserver/apiserver.pem kube-scheduler/kubeconfig",
    );
    set_mode(&talos.path(&format!("{secrets}/kube-apiserver/apiserver.pem")), 0o640);
    let config = format!(
        "enableProfiling: false\nclientConnection: {{kubeconfig: {secrets}/kube-scheduler/kubeconfig}}"
    );
    talos.file("/system/config/scheduler.yaml", config, 0o600);
    talos.run(&format!(
        "kube-apiserver --tls-private-key-file={secrets}/kube-apiserver/apiserver.pem"
    ));
    talos.run("kube-scheduler --config=/system/config/scheduler.yaml --profiling=true");
    check(&talos).1.expect(&[
        ("K.1.1.1", "INFO", "from its machine configuration"),
        ("K.1.1.13", "INFO", "Talos keeps no"),
        ("K.1.1.15", "PASS", ""),
        ("K.1.3.2", "ERROR", "no kube-controller-manager process"),
        ("K.1.1.21", "WARN", "apiserver.pem is 640"),
        ("K.1.4.1", "PASS", ""),
    ]);
}

#[test]
fn a_managed_node_gets_the_workers_checks() {
    for (provider, mark) in [
        ("EKS", "/etc/eks/release"),
        ("GKE", "/home/kubernetes/kubelet-config.yaml"),
        ("AKS", "/etc/kubernetes/azure.json"),
    ] {
        let mut host = FakeHost::new();
        host.file(mark, "readOnlyPort: 10255", 0o600);
        check(&host)
            .1
            .expect(&[("K.1.2.1", "INFO", "manages"), ("K.4.2.4", "ERROR", "no kubelet process")]);
        host.run(&format!("kubelet --config={mark}"));
        let (recognised, items) = check(&host);
        assert_eq!(recognised, format!("{provider}: kubelet"));
        items.expect(&[("K.1.2.1", "INFO", provider), ("K.4.2.4", "WARN", "10255")]);
    }
}

#[test]
fn kubernetes_whose_processes_are_not_seen_gives_errors() {
    let mut host = k3s_server(K3S);
    let (recognised, items) = check(&host);
    assert!(recognised.ends_with("but none of its processes is seen"), "{recognised}");
    assert_eq!((items.at("INFO").len(), items.at("PASS").len()), (0, 0));
    items.expect(&[("K.1.2.1", "ERROR", K3S), ("K.4.2.1", "ERROR", "pid namespace")]);

    host.run("kubelet --pod-manifest-path=/pods");
    host.file("/pods/kube-apiserver.yaml", "{}", 0o600);
    check(&host).1.expect(&[("K.1.2.1", "ERROR", "kube-apiserver.yaml"), ("K.1.4.1", "INFO", "")]);
}

#[test]
fn the_api_servers_files_count_as_its_flags_do() {
    for (flag, file, expected) in [
        ("authentication-config", "anonymous: {enabled: false}", ("K.1.2.1", "PASS", "")),
        (
            "authentication-config",
            "anonymous: {enabled: true, conditions: [{path: /livez}]}",
            ("K.1.2.1", "WARN", "for /livez"),
        ),
        (
            "authentication-config",
            "jwt: [{issuer: {url: 'https://id.test'}}]",
            ("K.1.2.1", "WARN", "by default"),
        ),
        (
            "authentication-config",
            "jwt: [{issuer: {url: 'https://id.test'}}]",
            ("K.3.1.2", "MANUAL", "id.test"),
        ),
        ("authentication-config", "[", ("K.1.2.1", "ERROR", "/config")),
        (
            "openshift-config",
            "apiServerArguments: {token-auth-file: [/t]}",
            ("K.1.2.2", "WARN", "/t"),
        ),
    ] {
        let mut host = FakeHost::new();
        host.file("/config", file, 0o600);
        host.run(&format!("kube-apiserver --{flag}=/config"));
        check(&host).1.expect(&[expected]);
    }
}

#[test]
fn manifests_that_cannot_be_listed_are_not_taken_for_none() {
    let mut host = FakeHost::new();
    (0..10_001)
        .for_each(|number| host.file(&format!("/etc/kubernetes/manifests/{number}"), "", 0o600));
    host.run("kubelet");
    check(&host).1.expect(&[("K.1.2.1", "ERROR", "has more than")]);
}
