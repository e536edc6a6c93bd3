//! Answers the probes of one running container, from its engine and from /proc.

use std::{fs, path::PathBuf};

use sensor_engines::{Description, Inspection};
use sensor_kernel::procfs::Proc;

use super::settings::Settings;
use crate::{
    check::{NoReading, Probed, Reading},
    probe::ContainerProbe,
};

/// The capabilities by number, without `CAP_`.
const CAPABILITIES: &str = "CHOWN DAC_OVERRIDE DAC_READ_SEARCH FOWNER FSETID KILL SETGID SETUID SETPCAP LINUX_IMMUTABLE \
    NET_BIND_SERVICE NET_BROADCAST NET_ADMIN NET_RAW IPC_LOCK IPC_OWNER SYS_MODULE SYS_RAWIO SYS_CHROOT SYS_PTRACE \
    SYS_PACCT SYS_ADMIN SYS_BOOT SYS_NICE SYS_RESOURCE SYS_TIME SYS_TTY_CONFIG MKNOD LEASE AUDIT_WRITE AUDIT_CONTROL \
    SETFCAP MAC_OVERRIDE MAC_ADMIN SYSLOG WAKE_ALARM BLOCK_SUSPEND AUDIT_READ PERFMON BPF CHECKPOINT_RESTORE";
/// The fourteen that Docker and containerd give by default.
const DEFAULT_CAPABILITIES: u64 = 0xa804_25fb;

pub struct Container<'a> {
    description: &'a Description,
    /// Its processes, the first one first.
    members: &'a [u32],
    settings: Result<Settings, NoReading>,
    /// The engines' sockets, by their paths on the node.
    sockets: &'a [PathBuf],
}

fn ended() -> NoReading {
    NoReading::Error("the container's process has ended".to_owned())
}

fn field(pid: u32, name: &str, at: usize) -> Result<String, NoReading> {
    Proc(pid).field(name, at).ok_or_else(ended)
}

fn bounding_set(pid: u32) -> Result<u64, NoReading> {
    u64::from_str_radix(&field(pid, "CapBnd", 0)?, 16)
        .map_err(|error| NoReading::error("CapBnd", error))
}

impl<'a> Container<'a> {
    pub fn new(
        description: &'a Description,
        members: &'a [u32],
        inspection: anyhow::Result<Inspection>,
        sockets: &'a [PathBuf],
        pod_pids_limit: impl FnOnce() -> Option<i64>,
    ) -> Self {
        let settings = inspection
            .map(|found| Settings::from(found).with_pids_limit(pod_pids_limit()))
            .map_err(|error| NoReading::error("its engine", error));
        Self { description, members, settings, sockets }
    }

    fn named(&self, wanted: impl Fn(u32) -> bool) -> impl Iterator<Item = String> {
        let members = self.members.iter().filter(move |pid| wanted(**pid));
        members.filter_map(|pid| Some(sensor_text::text::lossless(&Proc(*pid).stat()?.comm)))
    }

    pub fn probe(&self, probe: ContainerProbe) -> Probed {
        let pid = *self.members.first().ok_or_else(ended)?;
        Ok(match probe {
            ContainerProbe::Uid => {
                let outside = field(pid, "Uid", 1)?
                    .parse()
                    .map_err(|error| NoReading::error("Uid", error))?;
                Reading::of("the user", Proc(pid).own_id("uid_map", outside))
            }
            ContainerProbe::AddedCapabilities => {
                let added = bounding_set(pid)? & !DEFAULT_CAPABILITIES;
                let names = CAPABILITIES
                    .split_whitespace()
                    .enumerate()
                    .filter(|(bit, _)| added >> bit & 1 != 0);
                Reading::of("an added capability", names.map(|(_, name)| name))
            }
            ContainerProbe::Seccomp => {
                Reading::of("a seccomp filter", [field(pid, "Seccomp", 0)? != "0"])
            }
            ContainerProbe::NoNewPrivileges => {
                Reading::of("no_new_privs", [field(pid, "NoNewPrivs", 0)? == "1"])
            }
            ContainerProbe::Shares(kind) => {
                let namespace = |of: &str| {
                    fs::read_link(format!("/proc/{of}/ns/{kind}"))
                        .map_err(|error| NoReading::error(kind, error))
                };
                // The kernel's own threads are in the node's namespaces, wherever we are.
                let nodes =
                    namespace("2").or_else(|_| namespace("1")).or_else(|_| namespace("self"))?;
                Reading::of(
                    format!("sharing the host's {kind} namespace"),
                    [namespace(&pid.to_string())? == nodes],
                )
            }
            ContainerProbe::Programs => Reading::of("a running program", self.named(|_| true)),
            ContainerProbe::PrivilegedExecs => {
                let own = bounding_set(pid)?;
                // A new user namespace comes with all capabilities, over itself alone.
                let beside = |other| Proc(other).shares_users_with(Proc(pid));
                Reading::of(
                    "a process with more capabilities than the container",
                    self.named(|other| {
                        beside(other) && bounding_set(other).is_ok_and(|set| set & !own != 0)
                    }),
                )
            }
            ContainerProbe::RootExecs => {
                let entered = |other| {
                    Proc(other)
                        .stat()
                        .is_some_and(|stat| other != pid && !self.members.contains(&stat.parent))
                };
                let names: Vec<_> = self
                    .named(|other| {
                        entered(other) && field(other, "Uid", 1).is_ok_and(|uid| uid == "0")
                    })
                    .collect();
                Reading::of(
                    "an exec as root",
                    if names.is_empty() { vec!["none".to_owned()] } else { names },
                )
            }
            ContainerProbe::Image => Reading::of(
                "the image",
                [&self.description.image, &self.description.image_id]
                    .into_iter()
                    .filter(|name| !name.is_empty()),
            ),
            ContainerProbe::Setting(setting) => {
                return self.settings.as_ref().map_err(Clone::clone)?.read(setting, self.sockets);
            }
        })
    }
}
