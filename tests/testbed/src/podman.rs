//! A private Podman, with its API service.

use std::{path::PathBuf, process::Command};

use crate::{Daemon, Image, Output, Run as _, Scratch};

pub struct Podman {
    _service: Daemon,
    scratch: Scratch,
}

fn with_options(mut podman: Command, scratch: &Scratch) -> Command {
    for directory in ["root", "runroot", "tmpdir", "network-config-dir"] {
        podman.arg(format!("--{directory}")).arg(scratch.directory(&format!("podman/{directory}")));
    }
    podman
        .args([
            "--storage-driver=overlay",
            "--cgroup-manager=cgroupfs",
            "--events-backend=file",
            "--runtime",
        ])
        .arg(scratch.runc());
    podman
}

impl Podman {
    /// With `image` as `localhost/app:latest`.
    pub fn start(scratch: &Scratch, image: &Image) -> Self {
        with_options(Command::new("podman"), scratch)
            .arg("import")
            .arg(image.tar())
            .arg("app")
            .run()
            .ok();
        let socket = scratch.path("podman/sock");
        let mut command = with_options(Daemon::command("podman"), scratch);
        command.args(["system", "service", "--time=0", &format!("unix://{}", socket.display())]);
        let mut service = Daemon::start(&mut command, &scratch.path("podman.log"));
        service.until("podman listens", || socket.exists());
        Self { _service: service, scratch: scratch.clone() }
    }

    pub fn socket(&self) -> PathBuf {
        self.scratch.path("podman/sock")
    }

    pub fn command(&self) -> Command {
        with_options(Command::new("podman"), &self.scratch)
    }

    /// `podman run`, with no network. `arguments` end with the image and the command.
    pub fn run(&self, arguments: &[&str]) -> Output {
        (self.command().args([
            "run",
            "--network=none",
            "--ulimit=nofile=4096:4096",
            "--ulimit=nproc=4096:4096",
        ]))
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
        self.command().args(["rm", "--all", "--force", "--time=0"]).run();
        // Each conmon ends with a clean-up, which would mount the storage anew after the scratch is gone.
        let runs = |pid| std::fs::read_link(format!("/proc/{pid}/exe")).is_ok();
        crate::process::poll(std::time::Duration::from_secs(10), || {
            (!monitors.lines().any(runs)).then_some(())
        });
    }
}
