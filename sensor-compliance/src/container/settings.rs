//! What a container was started with, in one form for Docker's inspection and for an OCI spec.

use std::path::{Path, PathBuf};

use sensor_engines::Inspection;
use serde_json::Value;

use crate::{
    check::{NoReading, Probed, Reading},
    image::has_health_check,
    json::{at, list},
    probe::ContainerSetting,
};

struct Mount {
    source: String,
    writable: bool,
    shared: bool,
}

/// A `None` is something that the engine does not do.
pub struct Settings {
    apparmor: Option<String>,
    selinux: Option<String>,
    privileged: bool,
    read_only: bool,
    host_users: bool,
    mounts: Vec<Mount>,
    /// Each with its address on the host.
    ports: Option<Vec<(String, String)>>,
    memory: Option<i64>,
    cpu: Option<i64>,
    pids: Option<i64>,
    devices: Vec<String>,
    ulimits: Vec<String>,
    /// A parent other than the engine's own.
    cgroup_parent: Option<String>,
    restarts: Option<String>,
    health_check: Option<bool>,
    networks: Option<Vec<String>>,
}

fn text(value: &Value) -> Option<String> {
    value.as_str().filter(|text| !text.is_empty()).map(str::to_owned)
}

fn texts(values: &Value, key: &str) -> Vec<String> {
    list(values).filter_map(|value| text(&value[key])).collect()
}

fn limit(value: &Value) -> Option<i64> {
    value.as_i64().filter(|limit| *limit > 0)
}

fn any_address(value: &Value) -> String {
    text(value).unwrap_or_else(|| "0.0.0.0".to_owned())
}

/// This compares names only, because looking at a mount's source could hang on it.
fn contains_socket(source: &str, socket: &Path) -> bool {
    let source = Path::new(source);
    socket.starts_with(source)
        || source
            .strip_prefix("/var/run")
            .is_ok_and(|rest| socket.starts_with(Path::new("/run").join(rest)))
}

impl From<Inspection> for Settings {
    fn from(inspection: Inspection) -> Self {
        match inspection {
            Inspection::Docker(inspected) => Self::of_docker(&inspected),
            Inspection::Oci { spec, pod } => Self::of_spec(&spec, pod.as_ref()),
        }
    }
}

impl Settings {
    fn of_docker(inspected: &Value) -> Self {
        let config = &inspected["HostConfig"];
        let network = &inspected["NetworkSettings"];
        let bindings = network["Ports"]
            .as_object()
            .into_iter()
            .flat_map(|ports| ports.values())
            .flat_map(list);
        let mount = |mount: &Value| Mount {
            source: text(&mount["Source"]).unwrap_or_default(),
            writable: mount["RW"] == true,
            shared: text(&mount["Propagation"]).is_some_and(|kind| kind.ends_with("shared")),
        };
        let restart = &config["RestartPolicy"];
        let restarts = match (
            restart["Name"].as_str().unwrap_or_default(),
            limit(&restart["MaximumRetryCount"]),
        ) {
            ("" | "no", _) => "0".to_owned(),
            ("on-failure", Some(count)) => count.to_string(),
            _ => "unlimited".to_owned(),
        };
        Self {
            apparmor: text(&inspected["AppArmorProfile"]),
            selinux: text(&inspected["ProcessLabel"]),
            privileged: config["Privileged"] == true,
            read_only: config["ReadonlyRootfs"] == true,
            host_users: config["UsernsMode"] == "host",
            mounts: list(&inspected["Mounts"]).map(mount).collect(),
            ports: Some(
                bindings
                    .filter_map(|port| {
                        Some((any_address(&port["HostIp"]), text(&port["HostPort"])?))
                    })
                    .collect(),
            ),
            memory: limit(&config["Memory"]),
            cpu: limit(&config["CpuShares"])
                .filter(|shares| *shares != 1024)
                .or(limit(&config["NanoCpus"]))
                .or(limit(&config["CpuQuota"])),
            pids: limit(&config["PidsLimit"]),
            devices: texts(&config["Devices"], "PathOnHost"),
            ulimits: texts(&config["Ulimits"], "Name"),
            cgroup_parent: text(&config["CgroupParent"]).filter(|parent| {
                !["machine.slice", "user.slice", "/libpod_parent"].contains(&parent.as_str())
            }),
            restarts: Some(restarts),
            health_check: Some(has_health_check(&inspected["Config"])),
            networks: Some(
                network["Networks"]
                    .as_object()
                    .into_iter()
                    .flat_map(|networks| networks.keys().cloned())
                    .collect(),
            ),
        }
    }

    fn of_spec(spec: &Value, pod: Option<&Value>) -> Self {
        let process = &spec["process"];
        let linux = &spec["linux"];
        let resources = &linux["resources"];
        let mount = |mount: &Value| {
            let has = |option: &str| list(&mount["options"]).any(|known| known == option);
            if mount["type"] != "bind" && !has("bind") && !has("rbind") {
                return None;
            }
            let source = text(&mount["source"])?;
            Some(Mount { source, writable: !has("ro"), shared: has("shared") || has("rshared") })
        };
        let port = |port: &Value| {
            Some((any_address(&port["host_ip"]), limit(&port["host_port"])?.to_string()))
        };
        let cgroup = text(&linux["cgroupsPath"]).unwrap_or_default();
        let usual = cgroup.contains("kubepods")
            || cgroup.starts_with("system.slice:")
            || (pod.is_none() && cgroup.matches('/').count() <= 2);
        Self {
            apparmor: text(&process["apparmorProfile"]),
            selinux: text(&process["selinuxLabel"]),
            privileged: list(at(process, "capabilities.bounding"))
                .any(|name| name == "CAP_SYS_ADMIN")
                && list(&linux["maskedPaths"]).next().is_none(),
            read_only: at(spec, "root.readonly") == true,
            host_users: !list(&linux["namespaces"]).any(|namespace| namespace["type"] == "user"),
            mounts: list(&spec["mounts"]).filter_map(mount).collect(),
            ports: pod.map(|pod| list(&pod["port_mappings"]).filter_map(port).collect()),
            memory: limit(at(resources, "memory.limit")),
            // Two shares are what a pod without requests gets.
            cpu: limit(at(resources, "cpu.shares"))
                .filter(|shares| ![2, 1024].contains(shares))
                .or(limit(at(resources, "cpu.quota"))),
            pids: limit(at(resources, "pids.limit")),
            devices: texts(&linux["devices"], "path"),
            ulimits: texts(&process["rlimits"], "type"),
            cgroup_parent: (!usual).then_some(cgroup),
            restarts: None,
            health_check: None,
            networks: None,
        }
    }

    /// The kubelet limits the processes of a pod in the pod's own cgroup.
    pub fn with_pids_limit(self, inherited: Option<i64>) -> Self {
        Self { pids: self.pids.or(inherited), ..self }
    }

    pub fn read(&self, setting: ContainerSetting, sockets: &[PathBuf]) -> Probed {
        fn managed<T>(value: Option<T>, what: &str) -> Result<T, NoReading> {
            value.ok_or_else(|| {
                NoReading::NotApplicable(format!("this engine does not manage {what}"))
            })
        }
        let sources = |wanted: fn(&Mount) -> bool| {
            self.mounts.iter().filter(move |mount| wanted(mount)).map(|mount| {
                let source: PathBuf = Path::new(&mount.source).components().collect();
                source.display().to_string()
            })
        };
        Ok(match setting {
            ContainerSetting::Apparmor => Reading::of("the AppArmor profile", &self.apparmor),
            ContainerSetting::Selinux => Reading::of("the SELinux label", &self.selinux),
            ContainerSetting::Privileged => Reading::of("privileged", [self.privileged]),
            ContainerSetting::ReadOnly => Reading::of("a read-only root", [self.read_only]),
            ContainerSetting::HostUsers => {
                Reading::of("the host's user namespace", [self.host_users])
            }
            ContainerSetting::Mounts => Reading::of("a mount from the host", sources(|_| true)),
            ContainerSetting::WritableMounts => {
                Reading::of("a writable mount from the host", sources(|mount| mount.writable))
            }
            ContainerSetting::SocketMounts => Reading::of(
                "a mount that holds an engine's socket",
                sources(|mount| !mount.source.is_empty())
                    .filter(|source| sockets.iter().any(|socket| contains_socket(source, socket))),
            ),
            ContainerSetting::SharedMounts => {
                Reading::of("a shared mount", sources(|mount| mount.shared))
            }
            ContainerSetting::HostPorts => Reading::of(
                "a host port",
                managed(self.ports.as_ref(), "ports")?.iter().map(|(_, port)| port),
            ),
            ContainerSetting::HostAddresses => Reading::of(
                "the address of a host port",
                managed(self.ports.as_ref(), "ports")?.iter().map(|(address, _)| address),
            ),
            ContainerSetting::MemoryLimit => Reading::of("a memory limit", self.memory),
            ContainerSetting::CpuLimit => Reading::of("a CPU weight or limit", self.cpu),
            ContainerSetting::PidsLimit => Reading::of("a limit on processes", self.pids),
            ContainerSetting::Devices => Reading::of("a host device", &self.devices),
            ContainerSetting::Ulimits => Reading::of("a ulimit of its own", &self.ulimits),
            ContainerSetting::CgroupParent => Reading::of("the cgroup parent", &self.cgroup_parent),
            ContainerSetting::Restarts => Reading::of(
                "the number of restarts",
                [managed(self.restarts.as_ref(), "restarts")?],
            ),
            ContainerSetting::HealthCheck => {
                Reading::of("a health check", [managed(self.health_check, "health checks")?])
            }
            ContainerSetting::Networks => {
                Reading::of("a network", managed(self.networks.as_ref(), "networks")?)
            }
        })
    }
}
