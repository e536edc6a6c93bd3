//! The checks, on directories that stand for hosts, images and containers. They need no root.

mod containers;
mod distributions;
mod docker_host;
mod images;
mod kubernetes;
mod saved;

use std::{
    collections::BTreeSet,
    fs,
    os::unix::fs::{PermissionsExt as _, symlink},
    path::{Path, PathBuf},
};

use sensor_engines::Places;
use sensor_kernel::node_files::NodeFiles;
use serde_json::{Value, json};
use testbed::{Items, MockEngine};

use crate::{Profile, Report, Runner, Setup};

/// Made here, so that no scanner finds one in this file.
fn secret() -> String {
    format!("ghp_{}", "a1B2c3D4e5F6".repeat(3))
}

/// As `--format=json` prints them.
fn items(report: Report) -> Items {
    Items::of(&json!(Profile::default().apply(report, &[]).unwrap()))
}

struct Directory(tempfile::TempDir);

impl Directory {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name.trim_start_matches('/'))
    }

    fn arg(&self, name: &str) -> String {
        self.path(name).display().to_string()
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        path
    }
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

/// A host's files. Its processes are files too, in its own /proc.
struct FakeHost {
    directory: Directory,
    last_pid: u32,
}

impl FakeHost {
    /// On this host, the user who runs the test is called root.
    fn new() -> Self {
        // Beyond the kernel's limit, so that no real container has such a process.
        let host = Self { directory: Directory::new(), last_pid: 1 << 22 };
        let uid = rustix::process::geteuid().as_raw();
        let gid = rustix::process::getegid().as_raw();
        host.file("/etc/passwd", format!("root:x:{uid}:{gid}\n"), 0o644);
        host.file("/etc/group", format!("root:x:{gid}:\n"), 0o644);
        host.file("/proc/1/net/tcp", "", 0o644);
        host
    }

    fn path(&self, path: &str) -> PathBuf {
        self.directory.path(&format!("host{path}"))
    }

    fn file(&self, path: &str, contents: impl AsRef<[u8]>, mode: u32) {
        set_mode(&self.directory.write(&format!("host{path}"), contents), mode);
    }

    /// `line` is as in a shell: variables, the program, and its flags. Gives its directory in /proc.
    fn run(&mut self, line: &str) -> PathBuf {
        let words = Vec::from_iter(line.split_whitespace());
        let (variables, words) =
            words.split_at(words.iter().position(|it| !it.contains('=')).unwrap());
        self.last_pid += 1;
        let own = format!("/proc/{}", self.last_pid);
        self.file(&format!("{own}/comm"), format!("{:.15}\n", words[0]), 0o644);
        self.file(&format!("{own}/cmdline"), words.join("\0"), 0o644);
        self.file(&format!("{own}/environ"), variables.join("\0"), 0o644);
        self.path(&own)
    }

    fn runner(&self, socket: &Path) -> Runner {
        let root = self.path("");
        let runtime_sockets = Places {
            named: vec![socket.to_owned()],
            node: NodeFiles::under(&root),
            cgroup_prefix: "/no-containers".into(),
        };
        Runner::new(Setup {
            runtime_sockets,
            host_root: Some(root),
            benchmark: None,
            scan_files: false,
        })
        .unwrap()
    }

    /// With an engine that has no containers and is not Docker.
    fn beside_podman(&self, run: fn(&Runner) -> anyhow::Result<Report>) -> Report {
        let socket = self.directory.path("podman");
        let _podman = MockEngine::start(&socket, true, json!({}));
        run(&self.runner(&socket)).unwrap()
    }

    fn kubernetes(&self) -> Items {
        items(self.beside_podman(Runner::kubernetes))
    }

    /// With a Docker that answers `/info` so.
    fn docker(&self, info: Value) -> Items {
        let socket = self.directory.path("docker");
        let _docker = MockEngine::start(&socket, false, json!({"/info": info}));
        items(self.runner(&socket).docker().unwrap())
    }
}
