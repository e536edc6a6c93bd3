//! Where a cluster's programs run: a Debian 13 root on the scratch, in a network namespace that has
//! no route out. `tests/cluster-root` makes it.

use std::{
    ffi::OsStr,
    fs::File,
    io,
    net::TcpStream,
    os::fd::{AsFd as _, AsRawFd as _},
    path::{Path, PathBuf},
    process::{self, Command},
    thread,
    time::Duration,
};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::{Daemon, Scratch, system};

/// The first address of this range is that of the service `kubernetes`.
pub(super) const SERVICE_RANGE: &str = "10.96.0.0/24";
/// These two are on loopback, so pods reach the API server without kube-proxy.
pub(super) const SERVICE_ADDRESS: &str = "10.96.0.1";
pub(super) const NODE_ADDRESS: &str = "10.97.0.1";

const SCRIPT: &str = include_str!("../../../cluster-root");
const SEARCH_PATH: &str = "/opt/kubernetes:/usr/sbin:/usr/bin";
const CONNECT_LIMIT: Duration = Duration::from_secs(10);

/// The directory of Kubernetes' programs and Helm.
pub(crate) fn programs() -> PathBuf {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../target/kubernetes/bin");
    path.canonicalize()
        .unwrap_or_else(|_| panic!("{path:?} is missing; `cargo xtask test` installs it"))
}

/// The command gets none of our environment, which could name the user's own cluster, or a proxy.
fn nsenter(options: &[&str], program: impl AsRef<OsStr>) -> Command {
    let mut command = Daemon::command("nsenter");
    command.args(options).arg(program).env_clear().env("PATH", SEARCH_PATH);
    command
}

/// All that runs in it, pods too, is killed when it is dropped or the thread that made it ends.
pub(super) struct Root(Daemon);

impl Root {
    pub fn new(scratch: &Scratch) -> Self {
        let mut command = Daemon::command("unshare");
        command
            .args(["--mount", "--net", "--uts", "sh", "-c", SCRIPT, "cluster-root"])
            .args([system::root(), programs()])
            .args([scratch.arg("").trim_end_matches('/'), SERVICE_ADDRESS, NODE_ADDRESS])
            .env("PATH", SEARCH_PATH);
        let mut holder = Daemon::start(&mut command, &scratch.path("root.log"));
        holder.until("the cluster's root is ready", || scratch.path("node/ready").exists());
        Self(holder)
    }

    /// Runs a program of the root. Of this machine's files, the program sees only the scratch.
    pub fn command(&self, program: &str) -> Command {
        nsenter(&["--mount", "--net", "--uts", &format!("--target={}", self.0.pid())], program)
    }

    pub fn network(&self) -> Network {
        Network(File::open(format!("/proc/{}/ns/net", self.0.pid())).expect("a network namespace"))
    }
}

/// The root's network namespace.
pub(super) struct Network(File);

impl Network {
    /// Runs a client there, such as kubectl, which sees this machine's files.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        nsenter(&[&format!("--net=/proc/{}/fd/{}", process::id(), self.0.as_raw_fd())], program)
    }

    /// Connects to a port on the loopback inside.
    pub fn connect(&self, port: u16) -> io::Result<TcpStream> {
        // A socket stays in the namespace where it was made, so only this short thread moves.
        let connect = || {
            move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network))?;
            TcpStream::connect_timeout(&([127, 0, 0, 1], port).into(), CONNECT_LIMIT)
        };
        thread::scope(|scope| scope.spawn(connect).join().expect("a thread that does not panic"))
    }
}
