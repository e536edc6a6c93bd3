//! A worker, and where its kubelet's settings come from.

use super::*;

fn worker(flags: &str, files: &[(&str, &[u8])]) -> Items {
    let mut host = FakeHost::new();
    files.iter().for_each(|(path, contents)| host.file(path, contents, 0o600));
    host.run(&format!("kubelet {flags}"));
    host.kubernetes()
}

#[test]
fn a_worker_does_not_get_the_control_planes_checks() {
    worker("", &[]).expect(&[
        ("K.1.1.1", "INFO", "runs no kube-apiserver"),
        ("K.2.1", "INFO", "runs no etcd"),
        ("K.4.3.1", "INFO", "kube-proxy"),
    ]);
}

#[test]
fn the_kubelets_defaults_file_drop_ins_and_flags_combine_in_that_order() {
    let unsafe_defaults = [
        ("K.4.2.1", "WARN", "by default"),
        ("K.4.2.2", "WARN", "AlwaysAllow"),
        ("K.4.2.4", "WARN", "10255"),
    ];
    worker("", &[]).expect(&unsafe_defaults);
    worker("--config=/c", &[("/c", b"kind: KubeletConfiguration")])
        .expect(&unsafe_defaults.map(|(id, ..)| (id, "PASS", "")));

    let files: [(&str, &[u8]); 5] = [
        ("/k/c", b"readOnlyPort: 1\npodPidsLimit: 0\nseccompDefault: true\nstreamingConnectionIdleTimeout: 0s\nauthentication: {anonymous: {enabled: true}, x509: {clientCAFile: c}}"),
        ("/d/10.conf", b"readOnlyPort: 2\npodPidsLimit: 9\nfeatureGates: {RotateKubeletServerCertificate: false}"),
        ("/d/20.conf", b"\xef\xbb\xbfreadOnlyPort: 3\r\nauthentication: {anonymous: {enabled: false}}\r\n"),
        ("/d/30.yaml", b"readOnlyPort: 4"),
        ("/d/05.conf", b"podPidsLimit: -1"),
    ];
    worker(
        "--config=/k/c --config-dir=/d --seccomp-default=false --feature-gates=Other=true",
        &files,
    )
    .expect(&[
        ("K.4.2.4", "WARN", "readOnlyPort is 3"),
        ("K.4.2.13", "PASS", ""),
        ("K.4.2.1", "PASS", ""),
        ("K.4.2.3", "PASS", ""),
        ("K.4.1.7", "PASS", ""),
        ("K.4.2.5", "PASS", ""),
        ("K.4.2.11", "WARN", "RotateKubeletServerCertificate=false"),
        ("K.4.2.14", "WARN", "--seccomp-default is false"),
    ]);
}

#[test]
fn a_configuration_that_cannot_be_read_is_an_error() {
    worker("--config=/c", &[]).expect(&[("K.4.2.1", "ERROR", "/c: no such file")]);
    worker("--config=/c", &[("/c", b"a: 1\na: 2\n")]).expect(&[("K.4.2.1", "ERROR", "duplicate")]);
}

#[test]
fn a_kubeconfig_that_only_kube_proxy_can_see_is_checked() {
    let mut host = FakeHost::new();
    set_mode(&host.directory.write("pod/own/kubeconfig", "{}"), 0o644);
    host.run("kubelet");
    let proxy = host.run("kube-proxy --kubeconfig=/own/kubeconfig");
    symlink(host.directory.path("pod"), proxy.join("root")).unwrap();
    host.kubernetes().expect(&[("K.4.1.3", "WARN", "644"), ("K.4.1.4", "PASS", "")]);
}
