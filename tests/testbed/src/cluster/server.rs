//! The two processes of a cluster: kube-apiserver, and the etcd that it stores in.

use std::{
    fs, io,
    net::{Ipv4Addr, SocketAddr, SocketAddrV4, TcpStream},
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use rustix::process::Signal;
use serde_json::Value;

use super::{
    audit,
    root::{NODE_ADDRESS, Network, Root, SERVICE_ADDRESS, SERVICE_RANGE},
};
use crate::{Certificates, Daemon, Run as _, Scratch};

// Each cluster has a network of its own, so all can use the same ports.
const PORT: u16 = 443;
/// Where the programs in the cluster's network find the API server.
pub(super) const ADDRESS: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, PORT));
const ETCD_PORT: u16 = 2379;
const ETCD_PEER_URL: &str = "http://127.0.0.1:2380";

const BACKUP: &str = "etcd-backup";
pub(super) const SIGNING_KEY: &str = "service-accounts.key";
const TOKENS: &str = "tokens.csv";

fn etcd_url() -> String {
    format!("http://127.0.0.1:{ETCD_PORT}")
}

/// The way from the test's network to the API server.
pub(super) struct Entrance {
    pub network: Network,
    is_ready: AtomicBool,
}

impl Entrance {
    pub fn connect(&self) -> io::Result<TcpStream> {
        self.network.connect(PORT)
    }

    /// As a load balancer does, this keeps clients from a server that is starting. Such a server
    /// answers 403 or 404 until it has read its roles and definitions.
    pub fn connect_if_ready(&self) -> io::Result<TcpStream> {
        if !self.is_ready.load(Relaxed) {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        self.connect()
    }
}

pub(super) struct Server {
    /// `None` while it is stopped.
    api_server: Option<Daemon>,
    etcd: Daemon,
    pub root: Root,
    pub entrance: Arc<Entrance>,
    pub certificates: Certificates,
    pub admin_token: String,
    scratch: Scratch,
}

fn start_etcd(root: &Root, scratch: &Scratch) -> Daemon {
    let mut command = root.command("etcd");
    command
        .args(["--data-dir", &scratch.arg("etcd")])
        .args(["--listen-client-urls", &etcd_url(), "--advertise-client-urls", &etcd_url()])
        .args(["--listen-peer-urls", ETCD_PEER_URL])
        .args(["--initial-advertise-peer-urls", ETCD_PEER_URL])
        .arg(format!("--initial-cluster=default={ETCD_PEER_URL}"))
        // The only member waits for up to this long before it elects itself.
        .args(["--heartbeat-interval=50", "--election-timeout=250"]);
    let mut etcd = Daemon::start(&mut command, &scratch.path("etcd.log"));
    let network = root.network();
    etcd.until("etcd listens", || network.connect(ETCD_PORT).is_ok());
    etcd
}

impl Server {
    /// Starts etcd, and makes the keys. The API server does not run yet.
    pub fn prepare(scratch: &Scratch) -> Self {
        let root = Root::new(scratch);
        let etcd = start_etcd(&root, scratch);

        let certificates = Certificates::also_for(scratch, "kube-apiserver", &[SERVICE_ADDRESS]);
        let openssl = |arguments: &[&str]| Command::new("openssl").args(arguments).run().ok();
        let signing_key = openssl(&["ecparam", "-name", "prime256v1", "-genkey", "-noout"]);
        scratch.write(SIGNING_KEY, signing_key);
        let admin_token = openssl(&["rand", "-hex", "16"]);
        scratch.write(TOKENS, format!("{admin_token},admin,admin,system:masters\n"));

        let entrance =
            Arc::new(Entrance { network: root.network(), is_ready: AtomicBool::new(false) });
        let scratch = scratch.clone();
        Self { api_server: None, etcd, root, entrance, certificates, admin_token, scratch }
    }

    /// Starts the API server, and waits until `is_ready` holds.
    pub fn start(&mut self, is_ready: impl FnMut() -> bool) {
        let scratch = &self.scratch;
        let mut command = self.root.command("kube-apiserver");
        command
            // It starts sooner when it collects its garbage less often.
            .env("GOGC", "300")
            .args(["--etcd-servers", &etcd_url()])
            .args(["--advertise-address", NODE_ADDRESS])
            .args(["--service-cluster-ip-range", SERVICE_RANGE])
            .arg(format!("--secure-port={PORT}"))
            .args(["--cert-dir", &scratch.arg("kube-apiserver")])
            .args(["--tls-cert-file", &self.certificates.cert])
            .args(["--tls-private-key-file", &self.certificates.key])
            .arg("--service-account-issuer=https://kubernetes.default.svc")
            .args(["--service-account-key-file", &scratch.arg(SIGNING_KEY)])
            .args(["--service-account-signing-key-file", &scratch.arg(SIGNING_KEY)])
            .args(["--token-auth-file", &scratch.arg(TOKENS), "--authorization-mode=RBAC"])
            // No name server knows the node's name.
            .arg("--kubelet-preferred-address-types=InternalIP")
            // As on real clusters. Without it, a DaemonSet with a privileged container is invalid.
            .arg("--allow-privileged")
            .args(audit::flags(scratch));
        let daemon = Daemon::start(&mut command, &scratch.path("kube-apiserver.log"));
        self.api_server.insert(daemon).until("the API server is ready", is_ready);
        self.entrance.is_ready.store(true, Relaxed);
    }

    /// Kills the API server. Asked to stop, it would wait a minute for its watches.
    pub fn kill(&mut self) {
        self.entrance.is_ready.store(false, Relaxed);
        if let Some(mut daemon) = self.api_server.take() {
            daemon.kill();
        }
    }

    pub fn back_up_etcd(&self) {
        self.etcd.signal(Signal::STOP);
        Command::new("cp")
            .arg("-a")
            .args(["etcd", BACKUP].map(|it| self.scratch.path(it)))
            .run()
            .ok();
        self.etcd.signal(Signal::CONT);
    }

    /// The API server must be stopped.
    pub fn restore_etcd(&mut self) {
        self.etcd.stop();
        let data = self.scratch.path("etcd");
        fs::remove_dir_all(&data)
            .and_then(|()| fs::rename(self.scratch.path(BACKUP), &data))
            .expect("a backup");
        self.etcd = start_etcd(&self.root, &self.scratch);
    }

    /// Moves etcd's revision past every resource version that a client can hold, and drops the
    /// history before it.
    pub fn forget_history(&self) {
        let ctl = |arguments: &[&str]| {
            let mut ctl = self.entrance.network.command("etcdctl");
            ctl.args(["--endpoints", &etcd_url()]).args(arguments).run().ok()
        };
        // Twice, because a watch begins at the revision after the one that its client holds.
        ctl(&["put", "/testbed", ""]);
        let reply: Value = ctl(&["put", "/testbed", "", "-w", "json"]).parse().expect("JSON");
        ctl(&["compact", &reply["header"]["revision"].to_string()]);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        self.etcd.kill();
    }
}
