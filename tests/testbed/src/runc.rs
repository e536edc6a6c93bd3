//! Containers of a bare OCI runtime, which `fanward hook` announces. They start in a fraction of an
//! engine's time.

use std::{path::PathBuf, process::Command};

use serde_json::{Value, json};

use crate::{Image, Launch, Output, Run as _, Scratch};

pub struct Runc {
    pub binary: PathBuf,
    /// What each container's `config.json` is made from.
    pub spec: Value,
    scratch: Scratch,
}

impl Runc {
    pub fn new(launch: &Launch, image: &Image) -> Self {
        let scratch = launch.scratch().clone();
        let mount = |at, kind| json!({"destination": at, "type": kind, "source": kind});
        let spec = json!({
            "ociVersion": "1.0.2",
            "root": {"path": image.root(), "readonly": true},
            "process": {"user": {"uid": 0, "gid": 0}, "cwd": "/", "env": ["PATH=/usr/bin:/bin"]},
            "mounts": [mount("/proc", "proc"), mount("/dev", "tmpfs")],
            "linux": {"namespaces": [{"type": "pid"}, {"type": "mount"}]},
            "hooks": {"createRuntime": [{"path": launch.binary(), "args": ["fanward", "hook", "--state-dir", launch.state_dir()]}]},
        });
        Self { binary: scratch.runc(), spec, scratch }
    }

    /// Uses another runtime of this machine's, such as crun.
    pub fn choose(&mut self, runtime: &str) {
        self.binary = crate::image::which(runtime);
    }

    /// A container's first process.
    pub fn pid(&self, name: &str) -> u32 {
        let state: Value = self.command().args(["state", name]).run().ok().parse().expect("JSON");
        state["pid"].as_u64().expect("a pid") as u32
    }

    pub fn command(&self) -> Command {
        let mut runc = Command::new(&self.binary);
        runc.args(["--root", &self.scratch.arg("runc")]);
        runc
    }

    /// Runs a container to its end.
    pub fn run(&self, name: &str, arguments: &[&str]) -> Output {
        self.launch(&[], name, arguments)
    }

    /// Starts a container that sleeps until this is dropped.
    pub fn start(&self, name: &str) {
        self.launch(&["--detach"], name, &["sleep", "3600"]).ok();
    }

    pub fn sh(&self, name: &str, script: &str) -> Output {
        self.command().args(["exec", name, "sh", "-ec", script]).run()
    }

    /// Builds a container in this cgroup under the scratch's, and leaves it waiting to be started.
    pub fn create(&self, name: &str, cgroup: &str, arguments: &[&str]) {
        let bundle = self.bundle(name, cgroup, arguments);
        self.command().args(["create", "--bundle"]).arg(bundle).arg(name).run().ok();
    }

    fn launch(&self, options: &[&str], name: &str, arguments: &[&str]) -> Output {
        let bundle = self.bundle(name, &format!("any/{name}"), arguments);
        self.command().arg("run").args(options).arg("--bundle").arg(bundle).arg(name).run()
    }

    fn bundle(&self, name: &str, cgroup: &str, arguments: &[&str]) -> PathBuf {
        let mut spec = self.spec.clone();
        spec["process"]["args"] = json!(arguments);
        spec["linux"]["cgroupsPath"] = json!(format!("/{}/{cgroup}", self.scratch.name()));
        self.scratch.write(&format!("bundles/{name}/config.json"), spec.to_string());
        self.scratch.path(&format!("bundles/{name}"))
    }

    /// Binds a directory of the scratch into each container.
    pub fn mount(&mut self, name: &str, at: &str) {
        let source = self.scratch.directory(name);
        let volume =
            json!({"destination": at, "type": "bind", "source": source, "options": ["bind"]});
        self.spec["mounts"].as_array_mut().expect("a list").push(volume);
    }
}

impl Drop for Runc {
    fn drop(&mut self) {
        for name in self.command().args(["list", "--quiet"]).run().stdout.lines() {
            self.command().args(["delete", "--force", name]).run();
        }
    }
}
