//! The probes of a running container.

use std::str::FromStr;

use strum::{Display, EnumString};

use super::UnknownProbe;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ContainerProbe {
    Uid,
    AddedCapabilities,
    Seccomp,
    NoNewPrivileges,
    /// Whether it is in the host's namespace of this kind.
    Shares(Namespace),
    Programs,
    PrivilegedExecs,
    RootExecs,
    Image,
    Setting(ContainerSetting),
}

/// Each is displayed as its name in `/proc/PID/ns`.
#[derive(Clone, Copy, Debug, PartialEq, Display, EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum Namespace {
    Ipc,
    Net,
    Pid,
    Uts,
}

/// Something that the container was started with, which its engine knows.
#[derive(Clone, Copy, Debug, PartialEq, EnumString)]
#[strum(serialize_all = "kebab-case")]
pub enum ContainerSetting {
    Apparmor,
    Selinux,
    Privileged,
    ReadOnly,
    HostUsers,
    Mounts,
    WritableMounts,
    SocketMounts,
    SharedMounts,
    HostPorts,
    HostAddresses,
    MemoryLimit,
    CpuLimit,
    PidsLimit,
    Devices,
    Ulimits,
    CgroupParent,
    Restarts,
    HealthCheck,
    Networks,
}

impl FromStr for ContainerProbe {
    type Err = UnknownProbe;

    fn from_str(text: &str) -> Result<Self, UnknownProbe> {
        let unknown = |_| UnknownProbe(text.to_owned());
        Ok(match text {
            "uid" => Self::Uid,
            "added-capabilities" => Self::AddedCapabilities,
            "seccomp" => Self::Seccomp,
            "no-new-privileges" => Self::NoNewPrivileges,
            "programs" => Self::Programs,
            "privileged-execs" => Self::PrivilegedExecs,
            "root-execs" => Self::RootExecs,
            "image" => Self::Image,
            _ => match text.strip_prefix("shares ") {
                Some(namespace) => Self::Shares(namespace.parse().map_err(unknown)?),
                None => Self::Setting(text.parse().map_err(unknown)?),
            },
        })
    }
}
