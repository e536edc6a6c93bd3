//! The reader's machine: a private Docker, a sensor, and a terminal that knows only those.

use std::{any::Any, fs, path::Path, process::Command};

use testbed::{Example, Page, shell_words};

use super::Terminal;
use crate::node::*;

/// The fields are dropped in this order.
pub struct Machine {
    pub sensor: Option<Sensor>,
    /// The other servers that a page needs.
    pub servers: Vec<Box<dyn Any>>,
    pub docker: Docker,
    pub terminal: Terminal,
    pub scratch: Scratch,
    /// The policy files when the sensor last read them.
    loaded: Vec<Vec<u8>>,
}

impl Machine {
    pub fn new() -> Self {
        let scratch = Scratch::new();
        let mut terminal = Terminal::new(&scratch);
        terminal.install("fanward", FANWARD.as_ref());
        terminal.install("docker", "/usr/bin/docker".as_ref());
        terminal.install("curl", "/usr/bin/curl".as_ref());
        // Otherwise curl succeeds whatever the API answers.
        scratch.write("home/.curlrc", "fail-with-body\n");
        terminal.replace("~/.cargo/bin/", "");
        terminal.replace("/var/lib/fanward", &scratch.arg("sensor"));
        terminal.replace("/etc/fanward", &scratch.arg("etc"));
        scratch.write("etc/policy/base.yaml", "version: 1");
        scratch.write("host/etc/passwd", "root:x:0:0::/root:/bin/sh\n");
        scratch.directory("host/proc");
        let docker = Docker::start(&scratch);
        Self { sensor: None, servers: Vec::new(), docker, terminal, scratch, loaded: Vec::new() }
    }

    pub fn sensor(&self) -> &Sensor {
        self.sensor.as_ref().expect("a running sensor")
    }

    /// In place of the one that runs. It watches no host, and only this machine's Docker.
    pub fn start_sensor(&mut self, flags: &[&str]) {
        let own = [self.scratch.arg(""), testbed::cgroup_prefix()];
        for value in flags.iter().flat_map(|flag| flag.split(['=', ','])) {
            let is_foreign = value.starts_with('/') && !own.iter().any(|it| value.starts_with(it));
            assert!(!is_foreign, "{value} is outside the scratch; replace it in `pages::prepare`");
        }
        if let Some(mut sensor) = self.sensor.take() {
            sensor.stop();
        }
        // The network is private, so the usual port is free.
        let launch = Launch::new(FANWARD, &self.scratch).flags(&["--listen=127.0.0.1:9465"]);
        let home = self.scratch.path("home");
        let start =
            |command: &mut Command, log: &Path| Daemon::start(command.current_dir(home), log);
        self.loaded = self.policy_files();
        self.sensor = Some(launch.flags(flags).start_by(start));
    }

    /// Adds a file to the running sensor's policy.
    pub fn add_policy(&mut self, name: &str, text: &str) {
        let before = self.sensor.as_ref().map(reloads);
        self.scratch.write(&format!("etc/policy/{name}"), text);
        self.wait_for_reload(before);
    }

    /// If the policy files have changed. `before` is how often the sensor had read them.
    fn wait_for_reload(&mut self, before: Option<u64>) {
        if let Some(sensor) = &self.sensor
            && self.policy_files() != self.loaded
        {
            eventually("the sensor has read the files", || Some(reloads(sensor)) > before);
            self.loaded = self.policy_files();
        }
    }

    fn policy_files(&self) -> Vec<Vec<u8>> {
        let files = fs::read_dir(self.scratch.path("etc/policy")).unwrap();
        files.map(|file| fs::read(file.unwrap().path()).unwrap()).collect()
    }

    fn unshare(&self) -> Command {
        let mut unshare = Command::new("unshare");
        let socket = Docker::socket_in(&self.scratch);
        unshare.env_clear().env("PATH", "/usr/sbin:/usr/bin");
        unshare.env("DOCKER_HOST", format!("unix://{}", socket.display()));
        unshare.env("FANWARD_STATE_DIR", self.scratch.path("sensor"));
        unshare.env("FANWARD_HOST_ROOT", self.scratch.path("host"));
        unshare.env("FANWARD_RUNTIME_SOCKET", socket);
        unshare.env("FANWARD_RUNTIME_BINARY", self.scratch.runc());
        unshare
    }

    pub fn run(&mut self, page: &Page, example: &Example) {
        let words = shell_words(&self.terminal.local(&example.command)).expect("a whole command");
        let words = Vec::from_iter(words.iter().map(String::as_str));
        if let ["fanward", "run", flags @ ..] | ["sudo", "fanward", "run", flags @ ..] = &words[..]
        {
            self.start_sensor(flags);
        } else {
            let before = self.sensor.as_ref().map(reloads);
            self.terminal.run(self.unshare(), page, example);
            self.wait_for_reload(before);
        }
        let refusal = self.sensor.as_ref().map(|it| it.degraded("policy")).unwrap_or_default();
        assert_eq!(refusal, "", "{}: after `{}`", page.path, example.command);
    }
}

fn reloads(sensor: &Sensor) -> u64 {
    sensor.metric("fanward_policy_reloads_total")
}
