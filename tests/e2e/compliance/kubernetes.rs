use super::*;

const FILES: &str = "/etc/kubernetes/manifests/kube-apiserver.yaml /etc/kubernetes/manifests/kube-controller-manager.yaml \
    /etc/kubernetes/manifests/kube-scheduler.yaml /etc/kubernetes/manifests/etcd.yaml /etc/cni/net.d/10.conf /etc/kubernetes/admin.conf \
    /etc/kubernetes/scheduler.conf /etc/kubernetes/controller-manager.conf /etc/kubernetes/pki/ca.crt /etc/kubernetes/pki/etcd/ca.key \
    /etc/systemd/system/kubelet.service.d/10-kubeadm.conf /etc/kubernetes/kubelet.conf /proxy.conf /var/lib/etcd/member /kubelet/config.yaml";
const STRONG: &str = "TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256";
const CA: &str = "/etc/kubernetes/pki/ca.crt";

fn with_files() -> FakeHost {
    let host = FakeHost::new();
    FILES.split(' ').for_each(|path| host.file(path, "{}", 0o600));
    host
}

fn check(host: &FakeHost) -> Items {
    host.check(&[]).only("category", "kubernetes")
}

fn hardened() -> Items {
    let mut host = with_files();
    host.set("/var/lib/etcd", 0o700, 900);
    host.file("/etcd-ca", "another", 0o600);
    host.file("/encryption", "resources: [{providers: [{aescbc: {}}, {identity: {}}]}]", 0o600);
    let named = "kubelet-client-certificate kubelet-client-key kubelet-certificate-authority audit-log-path service-account-key-file \
        etcd-certfile etcd-keyfile tls-cert-file tls-private-key-file etcd-cafile audit-policy-file";
    let named: String = named.split(' ').map(|flag| format!(" --{flag}=/x")).collect();
    host.run(&format!(
        "kube-apiserver {named} --anonymous-auth=false --profiling=false --authorization-mode Node,RBAC --client-ca-file={CA} \
        --enable-admission-plugins=DenyServiceExternalIPs,EventRateLimit --enable-admission-plugins=AlwaysPullImages,NodeRestriction \
        --audit-log-maxage=30 --audit-log-maxbackup=10 --audit-log-maxsize=100 --encryption-provider-config=/encryption \
        --tls-cipher-suites={STRONG} --service-account-extend-token-expiration=false"
    ));
    host.run("kube-controller-manager --terminated-pod-gc-threshold=10 --profiling=false --use-service-account-credentials \
        --service-account-private-key-file=/x --root-ca-file=/x --bind-address=127.0.0.1");
    host.run("kube-scheduler --profiling=false --bind-address=127.0.0.1");
    host.run("ETCD_CLIENT_CERT_AUTH=true ETCD_KEY_FILE=/x etcd --cert-file=/x --peer-cert-file=/x --peer-key-file=/x \
        --peer-client-cert-auth --trusted-ca-file=/etcd-ca");
    let config = json!({
        "authentication": {"x509": {"clientCAFile": CA}}, "serverTLSBootstrap": true, "rotateCertificates": true,
        "tlsCipherSuites": [STRONG], "podPidsLimit": 100, "seccompDefault": true,
    });
    host.file("/kubelet/config.yaml", config.to_string(), 0o600);
    host.run("kubelet --config /kubelet/config.yaml --kubeconfig=/etc/kubernetes/kubelet.conf");
    host.run("kube-proxy --kubeconfig=/proxy.conf");
    check(&host)
}

fn lax() -> Items {
    let mut host = with_files();
    FILES.split(' ').chain(["/var/lib/etcd"]).for_each(|path| host.set(path, 0o777, 7));
    let gate = "--feature-gates=A=true,RotateKubeletServerCertificate=false";
    host.run("kube-apiserver --token-auth-file=/x --enable-admission-plugins=AlwaysAdmit --service-account-lookup=false --audit-log-maxage=29 \
        --disable-admission-plugins=ServiceAccount,NamespaceLifecycle --tls-cipher-suites=TLS_RSA_WITH_RC4_128_SHA");
    host.run(&format!("kube-controller-manager {gate}"));
    host.run("kube-scheduler --profiling=false --profiling");
    host.run("ETCD_PEER_AUTO_TLS=1 etcd --auto-tls");
    host.run(&format!(
        "kubelet --config=/kubelet/config.yaml --kubeconfig=/etc/kubernetes/kubelet.conf --anonymous-auth --authorization-mode=AlwaysAllow \
        --read-only-port=10255 --streaming-connection-idle-timeout=0 --make-iptables-util-chains=false --hostname-override=x --event-qps=1 \
        --client-ca-file={CA} {gate}"
    ));
    host.run("kube-proxy --kubeconfig=/proxy.conf --metrics-bind-address=0.0.0.0");
    check(&host)
}

fn bare_worker() -> Items {
    let mut host = FakeHost::new();
    host.run("kubelet");
    check(&host)
}

#[test]
fn each_check_passes_and_fails() {
    let good = [hardened()];
    assert_eq!(each_passes_and_fails(&good, &[lax(), bare_worker()]), 92);
    assert_eq!([good[0].at("PASS").len(), good[0].at("MANUAL").len()], [92, 39]);
    good[0].expect(&[("K.5.2.2", "MANUAL", "cluster's API")]);
}

#[test]
fn an_applications_etcd_is_not_the_nodes() {
    let host = FakeHost::new();
    let docker = Docker::start(&host.scratch);
    docker.import("app", &Image::debian().copy("/bin/sleep".as_ref(), "/usr/bin/etcd"));
    let socket = Docker::socket_in(&host.scratch).display().to_string();
    for (name, level) in [("shop", "INFO"), ("etcd", "WARN")] {
        docker.run(&["--detach", "--name", name, "app", "etcd", "600"]).ok();
        let pid = docker.command().args(["inspect", "--format={{.State.Pid}}", name]).run().ok();
        symlink(format!("/proc/{pid}"), host.path(&format!("/proc/{pid}"))).unwrap();
        run_checks(&["--host-root", &host.root(), "--runtime-socket", &socket])
            .expect(&[("K.2.1", level, "")]);
    }
}
