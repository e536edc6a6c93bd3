//! A private Docker daemon, and its containers.

use std::{
    io::{self, Write as _},
    os::unix::net::UnixStream,
    path::PathBuf,
    process::Command,
    time::Duration,
};

use serde_json::{Value, json};

use crate::{Containerd, Daemon, Image, Output, Run as _, Scratch, image::which};

/// Debian 12's is 20.10, which can deadlock for good when two containers leave a network at the same
/// moment, even the network `none` and with no sensor. Docker 23 has the fix, so a test that ends many
/// containers side by side takes a [`System`](crate::System).
pub struct Docker {
    daemon: Daemon,
    pub containerd: Containerd,
    client: Client,
    settings: Value,
}

#[derive(Clone)]
struct Client(Scratch);

/// The reply, as soon as dockerd serves. `docker version` would run four programs for it.
fn ping(scratch: &Scratch) -> io::Result<String> {
    let mut daemon = UnixStream::connect(Docker::socket_in(scratch))?;
    daemon.set_read_timeout(Some(Duration::from_secs(5)))?;
    daemon.write_all(b"GET /_ping HTTP/1.0\r\n\r\n")?;
    io::read_to_string(daemon)
}

impl Client {
    fn command(&self) -> Command {
        let mut docker = Command::new(which("docker"));
        docker.env("DOCKER_CONFIG", self.0.path("docker/client")).env_remove("DOCKER_CONTEXT");
        docker.arg(format!("--host=unix://{}", Docker::socket_in(&self.0).display()));
        docker
    }

    fn start_daemon(&self, flags: &[&str], settings: &Value) -> Daemon {
        let scratch = &self.0;
        let mut command = scratch.daemon_command("dockerd");
        command.args(flags).arg("--config-file").arg(Docker::write_settings(scratch, settings));
        let mut daemon = Daemon::start(&mut command, &scratch.path("dockerd.log"));
        daemon.until("dockerd answers", || ping(scratch).is_ok_and(|it| it.contains(" 200 ")));
        daemon
    }
}

impl Docker {
    pub fn start(scratch: &Scratch) -> Self {
        Self::start_with(scratch, &[])
    }

    pub fn start_with(scratch: &Scratch, flags: &[&str]) -> Self {
        Self::launch(scratch, flags, Value::Null)
    }

    /// With more keys in its `daemon.json`. A null removes one.
    pub fn configured(scratch: &Scratch, settings: Value) -> Self {
        Self::launch(scratch, &[], settings)
    }

    fn launch(scratch: &Scratch, flags: &[&str], settings: Value) -> Self {
        let containerd = Containerd::start(scratch);
        let client = Client(scratch.clone());
        Self { daemon: client.start_daemon(flags, &settings), containerd, client, settings }
    }

    /// Writes the `daemon.json` of a daemon on this scratch.
    pub fn write_settings(scratch: &Scratch, settings: &Value) -> PathBuf {
        let mut config = json!({
            "hosts": [format!("unix://{}", Self::socket_in(scratch).display())],
            "data-root": scratch.path("docker/data"),
            "exec-root": scratch.path("docker/exec"),
            "pidfile": scratch.path("docker/pid"),
            "containerd": scratch.path("containerd/sock"),
            "cgroup-parent": format!("/{}", scratch.name()),
            "exec-opts": ["native.cgroupdriver=cgroupfs"],
            "storage-driver": "overlay2",
            "live-restore": true,
            "bridge": "none", "iptables": false, "ip-forward": false, "ip-masq": false,
        });
        // Docker 20.10 would write this into /etc. Later ones refuse the key.
        if !scratch.has_system() {
            config["deprecated-key-path"] = json!(scratch.path("docker/key.json"));
        }
        for (key, value) in settings.as_object().into_iter().flatten() {
            config[key] = value.clone();
        }
        config.as_object_mut().expect("an object").retain(|_, value| !value.is_null());
        scratch.write("docker/daemon.json", config.to_string())
    }

    /// Where a daemon on this scratch listens, or will.
    pub fn socket_in(scratch: &Scratch) -> PathBuf {
        scratch.path("docker/sock")
    }

    pub fn signal(&self, signal: rustix::process::Signal) {
        self.daemon.signal(signal);
    }

    /// Its containers keep running meanwhile.
    pub fn restart(&mut self, while_down: impl FnOnce()) {
        self.daemon.stop();
        while_down();
        self.daemon = self.client.start_daemon(&[], &self.settings);
    }

    pub fn command(&self) -> Command {
        self.client.command()
    }

    pub fn import(&self, name: &str, image: &Image) {
        self.command().arg("import").arg(image.tar()).arg(name).run().ok();
    }

    /// `docker run`, with no network. `arguments` end with the image and the command.
    pub fn run(&self, arguments: &[&str]) -> Output {
        self.command().args(["run", "--network=none", "--stop-timeout=0"]).args(arguments).run()
    }

    /// Starts a container that sleeps.
    pub fn container(&self, image: &str, options: &[&str]) -> Container {
        let id = self.run(&[&["--detach"], options, &[image, "/bin/sleep", "3600"]].concat()).ok();
        self.started(id)
    }

    /// A container that runs already.
    pub fn started(&self, id: String) -> Container {
        Container { id, client: self.client.clone() }
    }
}

impl Drop for Docker {
    fn drop(&mut self) {
        self.signal(rustix::process::Signal::CONT);
        let containers = self.command().args(["ps", "--all", "--quiet"]).run().stdout;
        // One command would end them side by side.
        for container in containers.lines() {
            if self.command().args(["rm", "--force", container]).run().code.is_none() {
                break;
            }
        }
    }
}

pub struct Container {
    pub id: String,
    client: Client,
}

impl Container {
    /// Runs one program, whose arguments are separated by spaces.
    pub fn exec(&self, line: &str) -> Output {
        self.command().args(line.split(' ')).run()
    }

    /// Runs a script, which stops at its first failure.
    pub fn sh(&self, script: &str) -> Output {
        self.command().args(["sh", "-ec", script]).run()
    }

    /// `docker exec`, up to the program.
    pub fn command(&self) -> Command {
        let mut docker = self.client.command();
        docker.args(["exec", &self.id]);
        docker
    }

    /// `docker <verb> <id>`.
    pub fn docker(&self, verb: &str) {
        self.client.command().args(verb.split(' ')).arg(&self.id).run().ok();
    }

    /// Its first process, in the node's pid namespace.
    pub fn pid(&self) -> u32 {
        let pid =
            self.client.command().args(["inspect", "--format={{.State.Pid}}", &self.id]).run().ok();
        pid.parse().expect("a pid")
    }
}
