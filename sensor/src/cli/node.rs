//! The flags that say where the node's files, engines and runtimes are.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, builder::BoolishValueParser};
use sensor_kernel::node_files::NodeFiles;

use super::usage::UsageError;
use crate::discovery::RuntimeBinaries;

#[derive(Args)]
pub struct Sockets {
    /// A Docker, Podman, containerd or CRI socket; replaces the search of the usual places
    #[arg(long, env = "FANWARD_RUNTIME_SOCKET", value_name = "PATH", value_delimiter = ',')]
    runtime_socket: Vec<PathBuf>,
    /// Look for containers only in the cgroups whose paths begin with this, such as /kubepods
    #[arg(long, env = "FANWARD_CGROUP_PREFIX", value_name = "PATH", default_value = "/", value_parser = cgroup_prefix)]
    cgroup_prefix: String,
}

fn cgroup_prefix(text: &str) -> Result<String> {
    let is_from_the_root = text.starts_with('/') && !text.starts_with("/sys/fs/cgroup");
    ensure!(is_from_the_root, "give it as /proc/PID/cgroup shows it, such as /kubepods");
    Ok(text.to_owned())
}

impl Sockets {
    pub fn places(&self, host: &HostRoot) -> sensor_engines::Places {
        sensor_engines::Places {
            named: self.runtime_socket.clone(),
            node: host.files(),
            cgroup_prefix: self.cgroup_prefix.clone(),
        }
    }
}

#[derive(Args)]
pub struct HostRoot {
    /// The root of the host's files. The usual sockets and runtimes are looked for under it
    #[arg(long, env = "FANWARD_HOST_ROOT", value_name = "DIR", default_value = "/")]
    host_root: PathBuf,
    /// Neither watch nor check the host
    #[arg(long, env = "FANWARD_NO_HOST", value_parser = BoolishValueParser::new())]
    no_host: bool,
}

impl HostRoot {
    fn files(&self) -> NodeFiles {
        NodeFiles::under(&self.host_root)
    }

    pub fn path(&self) -> Result<Option<PathBuf>> {
        ensure!(
            self.no_host || self.host_root.is_dir(),
            UsageError::new(
                "--host-root",
                format!("{} is not a directory", self.host_root.display())
            )
        );
        Ok((!self.no_host).then_some(std::path::absolute(&self.host_root)?))
    }
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// Where the engines and their runtimes are.
#[derive(Args)]
pub struct Runtimes {
    #[command(flatten)]
    pub sockets: Sockets,
    /// An OCI runtime, such as runc, whose start of a container waits until that is armed;
    /// replaces the search of the usual places
    #[arg(long, env = "FANWARD_RUNTIME_BINARY", value_name = "PATH", value_delimiter = ',')]
    runtime_binary: Vec<PathBuf>,
}

impl Runtimes {
    pub fn binaries(&self, host: &HostRoot) -> RuntimeBinaries {
        RuntimeBinaries { named: self.runtime_binary.clone(), node: host.files() }
    }
}
