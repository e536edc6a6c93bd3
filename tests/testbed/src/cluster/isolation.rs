//! A network namespace that has loopback alone, so that the servers in it can reach nothing else.

use std::{
    env,
    ffi::OsStr,
    fs::File,
    io,
    net::TcpStream,
    os::fd::{AsFd as _, AsRawFd as _},
    process::{self, Command},
    thread,
    time::Duration,
};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::{Daemon, Scratch};

const CONNECT_LIMIT: Duration = Duration::from_secs(10);

/// The namespace lasts as long as this descriptor, or a process inside it.
pub(super) struct NetworkNamespace(File);

impl NetworkNamespace {
    pub fn new(scratch: &Scratch) -> Self {
        let ready = scratch.path("network-is-ready");
        let script = "busybox ip link set lo up; touch \"$0\"; exec sleep 3600";
        let mut command = Daemon::command("unshare");
        command.args(["--net", "sh", "-ec", script]).arg(&ready);
        let mut maker = Daemon::start(&mut command, &scratch.path("network.log"));
        maker.until("loopback is up", || ready.exists());
        Self(File::open(format!("/proc/{}/ns/net", maker.pid())).expect("a network namespace"))
    }

    /// A command that runs inside, and that ends with the thread that starts it. It gets none of
    /// our environment, where etcd and Go would find settings and proxies.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Daemon::command("nsenter");
        command.arg(format!("--net=/proc/{}/fd/{}", process::id(), self.0.as_raw_fd()));
        command.arg(program).env_clear().env("PATH", env::var_os("PATH").unwrap_or_default());
        command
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
