//! What most tests start from: a Docker daemon with one image, and a sensor beside it.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

pub use serde_json::{Value, json};
use sha2::{Digest as _, Sha256};
pub use testbed::{
    Container, Daemon, Docker, Image, Launch, Run as _, Runc, Scratch, Sensor, eventually,
    eventually_some,
};

pub const FANWARD: &str = env!("CARGO_BIN_EXE_fanward");
/// The rule of most tests: only `cat` may open `/secrets/key`.
pub const ONLY_CAT: &str =
    "{filter: /secrets/, behavior: block_access, applications: [/bin/cat], number: 17}";
pub const NOBODY: &str = "{filter: /secrets/key, behavior: block_access}";
pub const WATCH_DATA: &str =
    "{filter: /data/, recursive: true, behavior: monitor_change, number: 18}";

/// For tests that must notice a stall. A machine that is merely busy does not take this long.
pub const LONG_STALL_TIMEOUT: &str = "--stall-timeout=15";

/// For tests that tell commands apart by their arguments.
pub const WHOLE_COMMAND_LINES: &str = "--whole-command-lines";

/// Options for a container that may mount and make namespaces.
pub const MAY_MOUNT: [&str; 2] = ["--cap-add=SYS_ADMIN", "--security-opt=apparmor=unconfined"];

/// A wrapper for the sensor, which hides the kernel's BTF from it.
pub const WITHOUT_EBPF: [&str; 7] = [
    "unshare",
    "--mount",
    "--propagation=slave",
    "sh",
    "-c",
    r#"mount -t tmpfs none /sys/kernel/btf && exec "$@""#,
    "sh",
];

pub fn fanward(arguments: &[&str]) -> Command {
    let mut command = Command::new(FANWARD);
    command.args(arguments);
    command
}

/// A file of this repository.
pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path)
}

/// One of the Python programs that `cargo xtask test` installs.
pub fn python_tool(name: &str) -> Command {
    Command::new(source("target/python/bin").join(name))
}

/// A sensor with no engine and no policy.
pub fn lone_sensor(flags: &[&str]) -> Sensor {
    Launch::new(FANWARD, &Scratch::new()).flags(flags).start()
}

/// Attaches strace to one of the sensor's threads. Its log has the calls.
pub fn strace(sensor: &Sensor, thread: &str, options: &[&str]) -> Daemon {
    let mut strace = Daemon::command("strace");
    strace.args(options).arg(format!("-p{}", sensor.threads(thread)[0]));
    let strace = Daemon::start(&mut strace, &sensor.launch.scratch().path("strace.log"));
    eventually("strace is attached", || strace.log().contains("attached"));
    strace
}

/// Holds up a system call of one of the sensor's threads, as in `read:delay_exit=4ms`.
pub fn delay(sensor: &Sensor, thread: &str, call: &str) -> Daemon {
    let traced = format!("-etrace={}", call.split(':').next().unwrap());
    strace(sensor, thread, &["-o/dev/null", &traced, &format!("-einject={call}")])
}

/// The most memory that the deciding process has had, in bytes.
pub fn peak_memory(sensor: &Sensor) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", sensor.pid())).unwrap();
    1024 * status
        .lines()
        .find_map(|line| {
            line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse::<u64>().ok()
        })
        .unwrap()
}

pub fn sha256(text: &str) -> String {
    hex::encode(Sha256::digest(text))
}

/// One field of each object in a list. Unless the list is empty, one of them must have the field.
#[track_caller]
pub fn column(list: &Value, field: &str) -> Value {
    let items = list.as_array().expect("a list");
    let is_known = items.is_empty() || items.iter().any(|item| item.get(field).is_some());
    assert!(is_known, "no item has a field `{field}`: {list}");
    items.iter().map(|item| item[field].clone()).collect()
}

/// A policy that puts every container in one mode and under the same rules, written as YAML's
/// flow mappings.
pub fn policy(mode: &str, rules: &[&str]) -> String {
    let rules: String = rules.iter().map(|rule| format!("\n      - {rule}")).collect();
    format!("version: 1\ndefault_mode: {mode}\ngroups:\n  - name: containers\n    rules:{rules}\n")
}

/// A policy that puts in Protect, under one rule, only the containers that meet one criterion.
pub fn protecting(key: &str, op: &str, value: &str, rule: &str) -> String {
    let criterion = json!({"key": key, "op": op, "value": value});
    format!(
        "{{version: 1, groups: [{{name: chosen, mode: protect, criteria: [{criterion}], rules: [{rule}]}}]}}"
    )
}

/// The names of the listed containers.
pub fn names(sensor: &Sensor) -> Value {
    column(&sensor.get("/v1/workload")["workloads"], "name")
}

pub fn socket_flag(socket: &Path) -> String {
    format!("--runtime-socket={}", socket.display())
}

/// The fields are dropped in this order.
pub struct Node {
    pub sensor: Sensor,
    pub docker: Docker,
    pub scratch: Scratch,
}

impl Node {
    /// With [`Image::debian`] as the image `app`.
    pub fn new(mode: &str, rules: &[&str]) -> Self {
        Self::with(&Image::debian(), |launch| launch.policy(&policy(mode, rules)))
    }

    pub fn with(image: &Image, launch: impl FnOnce(Launch) -> Launch) -> Self {
        let scratch = Scratch::new();
        let docker = Docker::start(&scratch);
        docker.import("app", image);
        Self { sensor: launch(Launch::new(FANWARD, &scratch)).start(), docker, scratch }
    }

    /// With Debian's real applications as the image `app`. `cargo xtask test` builds it.
    pub fn with_applications(launch: impl FnOnce(Launch) -> Launch) -> Self {
        let scratch = Scratch::new();
        let docker = Docker::start(&scratch);
        let mut import = docker.command();
        import
            .args(["import", "--change=CMD sleep 600"])
            .arg(source("target/engines/applications.tar"));
        import.arg("app").run().ok();
        Self { sensor: launch(Launch::new(FANWARD, &scratch)).start(), docker, scratch }
    }

    pub fn container(&self) -> Container {
        self.docker.container("app", &[])
    }

    /// Stops the sensor, and starts it again as it was.
    pub fn restart_sensor(&mut self) {
        self.sensor.stop();
        self.sensor = self.sensor.launch.start();
    }

    /// A `--volume` option for a directory of the scratch.
    pub fn volume(&self, name: &str, at: &str) -> String {
        format!("--volume={}:{at}", self.scratch.directory(name).display())
    }

    /// The programs that the one rule in the profile of the image's service allows.
    pub fn learned(&self) -> Value {
        let rule = &self.sensor.get("/v1/file_monitor/nv.app")["profile"]["filters"][0];
        let callers = rule["callers"].as_array().into_iter().flatten().map(|it| &it["application"]);
        rule["applications"].as_array().into_iter().flatten().chain(callers).cloned().collect()
    }
}
