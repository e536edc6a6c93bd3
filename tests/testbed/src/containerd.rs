//! A private containerd, with its CRI plug-in.

use std::{env, path::PathBuf, process::Command};

use crate::{Daemon, Image, Run as _, Scratch};

pub struct Containerd {
    daemon: Daemon,
    pub(crate) scratch: Scratch,
}

impl Containerd {
    /// The image of pod sandboxes, and a name for any other.
    pub const IMAGE: &str = "localhost/test:1";

    /// The CRI's part of a configuration, with the directories of the CNI's programs and networks.
    pub(crate) fn cri_settings(programs: &str, networks: &str) -> String {
        let image = Self::IMAGE;
        format!(
            r#"[plugins."io.containerd.grpc.v1.cri"]
            sandbox_image = "{image}"
            restrict_oom_score_adj = true
            disable_apparmor = true
            disable_hugetlb_controller = true
            cni = {{ bin_dir = "{programs}", conf_dir = "{networks}" }}
            "#
        )
    }

    /// It runs the scratch's own runc.
    pub fn start(scratch: &Scratch) -> Self {
        let top = scratch.arg("containerd");
        let cri = Self::cri_settings(&format!("{top}/cni"), &format!("{top}/cni"));
        let runc = scratch.runc();
        let config = format!(
            r#"version = 2
            root = "{top}/root"
            state = "{top}/state"
            disabled_plugins = ["io.containerd.internal.v1.opt", "io.containerd.snapshotter.v1.aufs", "io.containerd.snapshotter.v1.zfs"]
            grpc.address = "{top}/sock"
            {cri}"#
        );
        let path = format!(
            "{}:{}:/usr/sbin",
            runc.parent().expect("a directory").display(),
            env::var("PATH").unwrap_or_default()
        );
        let mut command = scratch.daemon_command("containerd");
        command
            .arg("--config")
            .arg(scratch.write("containerd/config.toml", config))
            .env("PATH", path);
        let mut daemon = Daemon::start(&mut command, &scratch.path("containerd.log"));
        let log = scratch.path("containerd.log");
        daemon.until("containerd answers", || {
            std::fs::read_to_string(&log).is_ok_and(|log| log.contains("successfully booted"))
        });
        Self { daemon, scratch: scratch.clone() }
    }

    pub fn signal(&self, signal: rustix::process::Signal) {
        self.daemon.signal(signal);
    }

    pub fn socket(&self) -> PathBuf {
        self.scratch.path("containerd/sock")
    }

    pub fn ctr(&self, namespace: &str) -> Command {
        let mut ctr = self.scratch.command("ctr");
        ctr.arg("--address").arg(self.socket()).args(["--namespace", namespace]);
        ctr
    }

    /// Imports an image as [`Self::IMAGE`].
    pub fn import(&self, namespace: &str, image: &Image) {
        self.import_as(Self::IMAGE, namespace, image);
    }

    pub fn import_as(&self, name: &str, namespace: &str, image: &Image) {
        let archive = self.scratch.take_in(&image.archive(name));
        self.ctr(namespace).args(["images", "import"]).arg(archive).run().ok();
    }
}

impl Drop for Containerd {
    /// Containers outlive their daemon, so they are ended first.
    fn drop(&mut self) {
        self.signal(rustix::process::Signal::CONT);
        for namespace in
            self.ctr("default").args(["namespaces", "list", "--quiet"]).run().stdout.lines()
        {
            let tasks = self.ctr(namespace).args(["tasks", "list", "--quiet"]).run().stdout;
            if !tasks.trim().is_empty() {
                self.ctr(namespace).args(["tasks", "delete", "--force"]).args(tasks.lines()).run();
            }
        }
    }
}
