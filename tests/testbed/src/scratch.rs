//! A directory on a mount of its own, so that a mark on it touches nothing of the machine's.

use std::{
    fs,
    os::unix::fs::PermissionsExt as _,
    path::{Path, PathBuf},
    process::Command,
    sync::{Arc, OnceLock},
};

use rustix::mount::{MountFlags, MountPropagationFlags, UnmountFlags};
use tempfile::TempDir;

use crate::{Daemon, Run as _, image::which, system::Entrance};

/// Under /tmp whatever TMPDIR says: the paths of sockets have to be short.
const PARENT: &str = "/tmp";

/// How the name of each of this process's scratches begins. Each test is a process.
fn prefix() -> String {
    format!("fw{:06x}", std::process::id())
}

/// Each container of a scratch has its cgroup under the scratch's name. So a sensor with this
/// `--cgroup-prefix` sees the containers of this test, and those of no other.
pub fn cgroup_prefix() -> String {
    format!("/{}", prefix())
}

/// Whether this path is in one of this process's scratches.
pub(crate) fn holds(path: &Path) -> bool {
    path.strip_prefix(PARENT).is_ok_and(|rest| rest.to_string_lossy().starts_with(&prefix()))
}

struct Mount(TempDir, OnceLock<Entrance>);

/// It is unmounted when the last clone is dropped.
#[derive(Clone)]
pub struct Scratch(Arc<Mount>);

impl Scratch {
    #[expect(clippy::new_without_default, reason = "it mounts a file system")]
    pub fn new() -> Self {
        let directory = tempfile::Builder::new()
            .prefix(&prefix())
            .rand_bytes(4)
            .tempdir_in(PARENT)
            .expect("a temporary directory");
        rustix::mount::mount(
            "tmpfs",
            directory.path(),
            "tmpfs",
            MountFlags::empty(),
            c"mode=755,nr_inodes=0",
        )
        .and_then(|()| rustix::mount::mount_change(directory.path(), MountPropagationFlags::SHARED))
        .unwrap_or_else(|error| {
            panic!("cannot mount a tmpfs ({error}): this needs root; run `cargo xtask test`")
        });
        Self(Arc::new(Mount(directory, OnceLock::new())))
    }

    /// A name that no other scratch has, for cgroups and the like.
    pub fn name(&self) -> String {
        self.0.0.path().file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    /// Makes a cgroup of version 2 under this scratch's, and gives its directory.
    pub fn cgroup(&self, name: &str) -> PathBuf {
        let mut trees = ["/sys/fs/cgroup/unified", "/sys/fs/cgroup"].into_iter().map(Path::new);
        let tree = trees.find(|tree| tree.exists()).expect("a cgroup tree");
        let directory = tree.join(self.name()).join(name);
        fs::create_dir_all(&directory).expect("a cgroup");
        directory
    }

    /// The path of `name`, which may begin with a slash.
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.0.path().join(name.trim_start_matches('/'))
    }

    /// The same, for a command line.
    pub fn arg(&self, name: &str) -> String {
        self.path(name).display().to_string()
    }

    pub fn directory(&self, name: &str) -> PathBuf {
        fs::create_dir_all(self.path(name)).expect("a directory");
        self.path(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().expect("a parent"))
            .and_then(|()| fs::write(&path, contents))
            .expect("a file");
        path
    }

    pub fn write_executable(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.write(name, contents);
        fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).expect("a mode");
        path
    }

    /// This scratch's own copy of runc, so that a start barrier on it delays no other test.
    pub fn runc(&self) -> PathBuf {
        self.program("runc", || match self.0.1.get() {
            Some(Entrance { root, .. }) => (["usr/bin/runc", "usr/sbin/runc"].iter())
                .map(|path| root.join(path))
                .find(|path| path.is_file() && !path.is_symlink())
                .expect("a runc in that root"),
            None => which("runc"),
        })
    }

    pub(crate) fn set_entrance(&self, entrance: Entrance) {
        assert!(self.0.1.set(entrance).is_ok(), "a scratch has one system");
    }

    pub(crate) fn has_system(&self) -> bool {
        self.0.1.get().is_some()
    }

    /// The words that run a program of this scratch's [`System`](crate::System), or else of this machine.
    pub fn words_to_run(&self, program: &str) -> Vec<String> {
        match self.0.1.get() {
            Some(Entrance { prefix, .. }) => [&prefix[..], &[program.to_owned()]].concat(),
            None => vec![which(program).display().to_string()],
        }
    }

    pub fn command(&self, program: &str) -> Command {
        let words = self.words_to_run(program);
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]);
        command
    }

    /// The same, for a [`Daemon`].
    pub(crate) fn daemon_command(&self, program: &str) -> Command {
        let words = self.words_to_run(program);
        let mut command = Daemon::command(&words[0]);
        command.args(&words[1..]);
        command
    }

    /// A copy of a file of another scratch, which this one's system could not see.
    pub(crate) fn take_in(&self, file: &Path) -> PathBuf {
        fs::copy(file, self.path("taken-in")).expect("a copy");
        self.path("taken-in")
    }

    /// A program of this name that takes any flags, and sleeps.
    pub fn stand_in(&self, name: &str) -> PathBuf {
        self.program(name, || self.write_executable("probe", crate::image::PROBE))
    }

    fn program(&self, name: &str, original: impl FnOnce() -> PathBuf) -> PathBuf {
        let copy = self.directory("bin").join(name);
        if !copy.exists() {
            // By a process of its own: a descriptor of ours could be open in a fork, and bar the exec.
            Command::new("cp").arg(original()).arg(&copy).run().ok();
        }
        copy
    }
}

fn remove_cgroup(path: &Path) {
    for entry in
        fs::read_dir(path).into_iter().flatten().flatten().filter(|entry| entry.path().is_dir())
    {
        remove_cgroup(&entry.path());
    }
    let _ = fs::remove_dir(path);
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = rustix::mount::unmount(self.0.path(), UnmountFlags::DETACH);
        let base = Path::new("/sys/fs/cgroup");
        let name = self.0.path().file_name().unwrap_or_default();
        let hierarchies =
            fs::read_dir(base).into_iter().flatten().flatten().map(|entry| entry.path());
        hierarchies
            .chain([base.to_owned()])
            .for_each(|hierarchy| remove_cgroup(&hierarchy.join(name)));
    }
}
