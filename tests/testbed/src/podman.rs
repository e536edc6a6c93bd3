//! A private Podman, with its API service.

use std::{path::PathBuf, process::Command};

use crate::{Daemon, Image, Output, Run as _, Scratch};

const SETTINGS: &str = "podman/containers.conf";

pub struct Podman {
    _service: Option<Daemon>,
    scratch: Scratch,
}

/// The options that keep Podman to its scratch.
fn options(scratch: &Scratch) -> Vec<String> {
    let directories = ["root", "runroot", "tmpdir", "network-config-dir"]
        .map(|name| format!("--{name}={}", scratch.directory(&format!("podman/{name}")).display()));
    let others = ["--storage-driver=overlay", "--cgroup-manager=cgroupfs", "--events-backend=file"];
    let runtime = format!("--runtime={}", scratch.runc().display());
    directories.into_iter().chain(others.map(str::to_owned)).chain([runtime]).collect()
}

impl Podman {
    /// With `image` as `localhost/app:latest`.
    pub fn start(scratch: &Scratch, image: &Image) -> Self {
        let mut podman = Self::without_service(scratch, image);
        podman._service = Some(podman.start_service());
        podman
    }

    /// Its containers can be run, and its API does not answer.
    pub fn without_service(scratch: &Scratch, image: &Image) -> Self {
        // Not every machine has the pids controller in version 2, or lets Podman raise hard limits.
        scratch.write(
            SETTINGS,
            "[containers]\npids_limit = 0\ndefault_ulimits = ['nofile=4096:4096', 'nproc=4096:4096']\n",
        );
        let podman = Self { _service: None, scratch: scratch.clone() };
        podman.command().arg("import").arg(scratch.take_in(&image.tar())).arg("app").run().ok();
        podman
    }

    /// Its API answers until the result is dropped.
    pub fn start_service(&self) -> Daemon {
        let mut command = self.scratch.daemon_command("podman");
        command.args(options(&self.scratch)).args(["system", "service", "--time=0"]);
        command.arg(format!("unix://{}", self.socket().display()));
        let mut service = Daemon::start(&mut command, &self.scratch.path("podman.log"));
        service.until("podman listens", || self.socket().exists());
        service
    }

    /// The command line of Podman, for a systemd unit.
    pub fn command_line(&self) -> String {
        [self.scratch.words_to_run("podman"), options(&self.scratch)].concat().join(" ")
    }

    pub fn socket(&self) -> PathBuf {
        self.scratch.path("podman/sock")
    }

    pub fn command(&self) -> Command {
        let mut podman = self.scratch.command("podman");
        podman.args(options(&self.scratch)).env("CONTAINERS_CONF", self.scratch.path(SETTINGS));
        podman
    }

    /// Makes a pod with no network, and gives its id.
    pub fn pod(&self, name: &str) -> String {
        let parent = format!("--cgroup-parent=/{}", self.scratch.name());
        self.command().args(["pod", "create", "--network=none", &parent, name]).run().ok()
    }

    /// `podman run`, with no network. `arguments` end with the image and the command.
    pub fn run(&self, arguments: &[&str]) -> Output {
        (self.command().args(["run", "--network=none"]))
            .arg(format!("--cgroup-parent=/{}", self.scratch.name()))
            .args(arguments)
            .run()
    }
}

impl Drop for Podman {
    fn drop(&mut self) {
        let ids = self.command().args(["ps", "--quiet"]).run().stdout;
        let monitors = self
            .command()
            .args(["inspect", "--format={{.State.ConmonPid}}"])
            .args(ids.lines())
            .run()
            .stdout;
        self.command().args(["pod", "rm", "--all", "--force", "--time=0"]).run();
        self.command().args(["rm", "--all", "--force", "--time=0"]).run();
        // Each conmon ends with a clean-up, which would mount the storage anew after the scratch is gone.
        let runs = |pid| std::fs::read_link(format!("/proc/{pid}/exe")).is_ok();
        crate::process::poll(std::time::Duration::from_secs(10), || {
            (!monitors.lines().any(runs)).then_some(())
        });
    }
}
