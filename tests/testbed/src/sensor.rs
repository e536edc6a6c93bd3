//! The real binary, running.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use rustix::process::Signal;
use serde_json::Value;

use crate::{
    Daemon, Docker, Output, Run as _, Scratch, cgroup_prefix, eventually, eventually_some,
    schemas::Schemas,
};

/// How a sensor is to be started. Unless told otherwise, it watches the Docker and the runc of
/// its scratch, and no host.
#[derive(Clone)]
pub struct Launch {
    binary: PathBuf,
    scratch: Scratch,
    name: String,
    flags: Vec<String>,
    wrapper: Vec<String>,
    searches: bool,
}

impl Launch {
    pub fn new(binary: impl Into<PathBuf>, scratch: &Scratch) -> Self {
        Self {
            binary: binary.into(),
            scratch: scratch.clone(),
            name: "sensor".to_owned(),
            flags: Vec::new(),
            wrapper: Vec::new(),
            searches: false,
        }
    }

    /// Gives it a state directory and logs of its own, beside another sensor's.
    pub fn named(self, name: &str) -> Self {
        Self { name: name.to_owned(), ..self }
    }

    pub fn policy(self, text: &str) -> Self {
        let path = self.scratch.write("p.yaml", text);
        self.flags(&["--policy", &path.to_string_lossy()])
    }

    pub fn flags(mut self, flags: &[&str]) -> Self {
        self.flags.extend(flags.iter().map(|flag| flag.to_string()));
        self
    }

    /// A command that ends by executing its remaining arguments, such as `setpriv`.
    pub fn under(self, wrapper: &[&str]) -> Self {
        Self { wrapper: wrapper.iter().map(|word| word.to_string()).collect(), ..self }
    }

    /// Has it search for engines and runtimes, in this directory of the scratch as the node's root.
    pub fn searching(self, node: &str) -> Self {
        let root = format!("--host-root={}", self.scratch.directory(node).display());
        Self { searches: true, ..self.flags(&[&root, "--no-host"]) }
    }

    pub fn binary(&self) -> &Path {
        &self.binary
    }

    pub fn scratch(&self) -> &Scratch {
        &self.scratch
    }

    pub fn state_dir(&self) -> PathBuf {
        self.scratch.path(&self.name)
    }

    pub fn command(&self) -> Command {
        // nextest names the group of each test that it runs.
        if let Ok(group) = env::var("NEXTEST_TEST_GROUP") {
            let timeouts = self.flags.iter().filter_map(|it| it.strip_prefix("--stall-timeout="));
            let mut timeouts = timeouts.filter_map(|seconds| seconds.parse::<f64>().ok());
            assert!(
                group == "alone" || !timeouts.any(|seconds| (1.0..10.0).contains(&seconds)),
                "a test with so short a --stall-timeout must run alone: end its name in `_in_real_time`"
            );
        }
        let mut words = self.wrapper.iter().map(Path::new).chain([&*self.binary]);
        let mut command = Daemon::command(words.next().expect("a program"));
        command.args(words).arg("run").args(&self.flags).arg("--state-dir").arg(self.state_dir());
        let socket = Docker::socket_in(&self.scratch);
        let runc = self.scratch.runc();
        for (flag, default) in [
            ("--listen", "--listen=127.0.0.1:0".to_owned()),
            ("--host-root", "--no-host".to_owned()),
            ("--runtime-socket", format!("--runtime-socket={}", socket.display())),
            ("--runtime-binary", format!("--runtime-binary={}", runc.display())),
            ("--cgroup-prefix", format!("--cgroup-prefix={}", cgroup_prefix())),
            ("--compliance-interval", "--compliance-interval=0".to_owned()),
            // Tests run side by side on few cores, and a late start must not pass for a fault.
            ("--hold-timeout", "--hold-timeout=60".to_owned()),
            ("--stall-timeout", "--stall-timeout=600".to_owned()),
        ] {
            let is_given = self.flags.iter().any(|given| given.starts_with(flag));
            let is_searched_for = self.searches && flag.starts_with("--runtime-");
            if !is_given && !is_searched_for {
                command.arg(default);
            }
        }
        command
    }

    /// The binary, for a subcommand that talks to this sensor.
    pub fn client(&self) -> Command {
        let mut command = Daemon::command(&self.binary);
        command.env("FANWARD_STATE_DIR", self.state_dir());
        command
    }

    /// Starts it, and waits until it is ready.
    pub fn start(&self) -> Sensor {
        self.start_by(Daemon::start)
    }

    pub fn start_by(&self, start: impl FnOnce(&mut Command, &Path) -> Daemon) -> Sensor {
        let sensor = self.spawn(start);
        eventually("the sensor is ready", || sensor.is_ready());
        sensor
    }

    /// Waits only until it listens.
    pub fn spawn(&self, start: impl FnOnce(&mut Command, &Path) -> Daemon) -> Sensor {
        let address = self.state_dir().join("address");
        let _ = fs::remove_file(&address);
        let mut daemon =
            start(&mut self.command(), &self.scratch.path(&format!("{}.log", self.name)));
        daemon.until("the sensor listens", || address.exists());
        let read = |path| fs::read_to_string(path).expect("a state file").trim().to_owned();
        let address = read(address);
        let token = read(self.state_dir().join("token"));
        Sensor { daemon, address, token, launch: self.clone() }
    }
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub text: String,
}

impl Reply {
    /// `Null` if the body is not JSON.
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_default()
    }

    /// The body. The status must be 200.
    #[track_caller]
    pub fn ok(&self) -> Value {
        assert_eq!(self.status, 200, "{self:?}");
        self.json()
    }
}

pub struct Sensor {
    pub daemon: Daemon,
    pub address: String,
    pub token: String,
    pub launch: Launch,
}

/// Whether `value` has each of the fields of `pattern`. A null there stands for an absent field.
fn has(value: &Value, pattern: &Value) -> bool {
    pattern.as_object().expect("an object").iter().all(|(key, expected)| value[key] == *expected)
}

impl Sensor {
    pub fn request(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &str) -> Reply {
        let reply = crate::http(method, &format!("http://{}{path}", self.address), headers, body);
        reply.unwrap_or_else(|error| panic!("{method} {path}: {error}"))
    }

    /// With the token.
    pub fn call(&self, method: &str, path: &str, body: &Value) -> Reply {
        let body = if body.is_null() { String::new() } else { body.to_string() };
        self.request(method, path, &[("x-auth-token", &self.token)], &body)
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.call("GET", path, &Value::Null).ok()
    }

    /// Runs a subcommand that talks to this sensor.
    pub fn cli(&self, arguments: &[&str]) -> Output {
        self.launch.client().args(arguments).run()
    }

    /// With the token, and the body inside NeuVector's `config`.
    pub fn configure(&self, method: &str, path: &str, config: Value) -> Reply {
        self.call(method, path, &serde_json::json!({"config": config}))
    }

    /// The sum of the series that begin with `series`, which has a metric's whole name. There must be one.
    #[track_caller]
    pub fn metric(&self, series: &str) -> u64 {
        let text = self.request("GET", "/metrics", &[], "").text;
        let is_whole = |rest: &str| series.contains('{') || rest.starts_with([' ', '{']);
        let lines = text.lines().filter(|line| line.strip_prefix(series).is_some_and(is_whole));
        let values = lines.map(|line| {
            line.rsplit(' ').next().and_then(|value| value.parse::<f64>().ok()).expect("a sample")
        });
        values.reduce(|a, b| a + b).unwrap_or_else(|| panic!("no series {series} in:\n{text}"))
            as u64
    }

    fn schemas(&self) -> &'static Schemas {
        Schemas::of(&self.launch.binary)
    }

    fn printed(&self) -> Vec<Value> {
        let stdout = self.daemon.stdout();
        let lines = stdout.split_inclusive('\n').filter(|line| line.ends_with('\n'));
        let parse = |line| serde_json::from_str(line).unwrap_or_else(|it| panic!("{it}: {line}"));
        lines.map(parse).collect()
    }

    /// The incidents on standard output so far that have the fields of `pattern`. The pattern and the
    /// incidents must fit the API's schema.
    #[track_caller]
    pub fn incidents(&self, pattern: &Value) -> Vec<Value> {
        self.schemas().check_all("Incident", pattern);
        let mut incidents = self.printed();
        incidents.retain(|incident| has(incident, pattern));
        incidents.iter().for_each(|incident| self.schemas().check_all("Incident", incident));
        incidents
    }

    /// Waits for the first such incident.
    #[track_caller]
    pub fn incident(&self, pattern: &Value) -> Value {
        eventually_some(&format!("an incident with {pattern}"), || {
            self.incidents(pattern).into_iter().next()
        })
    }

    /// How many events such incidents stand for.
    #[track_caller]
    pub fn count(&self, pattern: &Value) -> u64 {
        self.incidents(pattern).iter().filter_map(|incident| incident["count"].as_u64()).sum()
    }

    /// Waits until all that has happened so far is reported. Only then can a test say that an incident is absent.
    #[track_caller]
    pub fn flush(&self) {
        eventually("the sensor has caught up", || {
            let reply = self.call("POST", "/v1/flush", &Value::Null);
            assert!([200, 503].contains(&reply.status), "{reply:?}");
            reply.status == 200
        });
    }

    #[track_caller]
    pub fn stop(&mut self) {
        assert_eq!(self.daemon.stop().and_then(|status| status.code()), Some(0));
    }

    /// Replaces the policy file, and waits until the sensor has applied or refused it.
    pub fn reload(&self, policy: &str) {
        let before = self.metric("fanward_policy_reloads_total");
        let scratch = &self.launch.scratch;
        fs::rename(scratch.write("p.new", policy), scratch.path("p.yaml")).expect("a rename");
        eventually("a reload", || self.metric("fanward_policy_reloads_total") > before);
    }

    /// The deciding process.
    pub fn pid(&self) -> u32 {
        self.get("/v1/status")["pid"].as_u64().expect("a pid") as u32
    }

    /// Signals the deciding process, which need not answer.
    pub fn signal(&self, signal: Signal) {
        self.workers().into_iter().for_each(|pid| crate::signal(pid, signal));
    }

    /// The kernel's line for each fanotify mark and inotify watch of the deciding process.
    pub fn marks(&self) -> Vec<String> {
        let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", self.pid())).expect("a sensor");
        let info: String =
            descriptors.filter_map(|it| fs::read_to_string(it.ok()?.path()).ok()).collect();
        info.lines().filter(|line| line.contains(" mask:")).map(str::to_owned).collect()
    }

    /// The supervisor's children.
    pub fn workers(&self) -> Vec<u32> {
        let children =
            fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.daemon.pid()))
                .unwrap_or_default();
        children.split_whitespace().map(|pid| pid.parse().expect("a pid")).collect()
    }

    /// Waits until another process than this one has armed everything, and gives its id.
    pub fn successor_of(&self, pid: u32) -> u32 {
        eventually_some("a successor", || {
            let status = crate::http(
                "GET",
                &format!("http://{}/v1/status", self.address),
                &[("x-auth-token", &self.token)],
                "",
            )
            .ok()?
            .json();
            status["pid"]
                .as_u64()
                .map(|pid| pid as u32)
                .filter(|now| *now != pid && status["ready"] == true)
        })
    }

    /// The ids of the deciding process's threads of this name, of which there must be one.
    #[track_caller]
    pub fn threads(&self, name: &str) -> Vec<String> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.pid()));
        let named = threads.expect("its threads").flatten().filter(|thread| {
            fs::read_to_string(thread.path().join("comm")).is_ok_and(|comm| comm.trim() == name)
        });
        let ids = Vec::from_iter(named.map(|it| it.file_name().to_string_lossy().into_owned()));
        assert!(!ids.is_empty(), "the sensor has no thread `{name}`");
        ids
    }

    /// Waits until a container is listed with this `guard`, and gives it.
    #[track_caller]
    pub fn workload(&self, id: &str, guard: &str) -> Value {
        self.schemas().check("Workload", "guard", &guard.into());
        eventually_some(&format!("{id} is {guard}"), || {
            let workload =
                self.call("GET", &format!("/v1/workload/{id}"), &Value::Null).json()["workload"]
                    .take();
            (workload["guard"] == guard).then_some(workload)
        })
    }

    /// Waits until exactly these containers are listed as `unidentified`, and gives their entries.
    #[track_caller]
    pub fn unidentified<const N: usize>(&self, ids: [&str; N]) -> [Value; N] {
        let entries = eventually_some(&format!("exactly {ids:?} are unidentified"), || {
            let status = self.get("/v1/status");
            let listed = status["unidentified"].as_array().expect("a list");
            let entry = |id: &&str| listed.iter().find(|it| it["id"] == *id).cloned();
            ids.iter().map(entry).collect::<Option<Vec<_>>>().filter(|_| listed.len() == N)
        });
        entries.try_into().expect("one for each")
    }

    pub fn is_ready(&self) -> bool {
        self.request("GET", "/readyz", &[], "").status == 200
    }

    /// The reasons for which a feature is degraded.
    #[track_caller]
    pub fn degraded(&self, feature: &str) -> String {
        self.schemas().check("Degradation", "feature", &feature.into());
        let status = self.get("/v1/status");
        let entries = status["degraded"]
            .as_array()
            .expect("a list")
            .iter()
            .filter(|entry| entry["feature"] == feature);
        entries.filter_map(|entry| entry["reason"].as_str()).collect()
    }
}

impl Drop for Sensor {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let tail = |text: String| {
                text.lines()
                    .rev()
                    .take(30)
                    .collect::<Vec<_>>()
                    .into_iter()
                    .rev()
                    .collect::<Vec<_>>()
                    .join("\n")
            };
            let brief = |incident: &Value| {
                let fields = [
                    "name",
                    "operation",
                    "message",
                    "count",
                    "proc_name",
                    "file_path",
                    "file_path_before",
                    "workload_name",
                ];
                fields
                    .iter()
                    .filter_map(|field| incident.get(field))
                    .map(|value| format!("{value} "))
                    .collect::<String>()
                    + "\n"
            };
            let incidents = self.printed().iter().map(brief).collect();
            eprintln!(
                "--- the sensor's log\n{}\n--- its incidents\n{}",
                tail(self.daemon.log()),
                tail(incidents)
            );
        }
    }
}
