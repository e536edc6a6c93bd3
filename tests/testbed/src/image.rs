//! Container images, made of this machine's own programs: nothing is pulled.

use std::{
    env, fs,
    os::unix::fs::{PermissionsExt as _, symlink},
    path::{Path, PathBuf},
    process::Command,
};

use crate::{Run as _, Scratch};

pub(crate) const PROBE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/probe"));
const PROGRAMS: &[&str] = &[
    "cat", "chmod", "chown", "cp", "dash", "env", "head", "ln", "mkdir", "mkfifo", "mount", "mv",
    "rm", "sed", "sleep", "tac", "touch", "true", "truncate", "unshare",
];

/// Debian's own copy comes first, whatever else is on PATH.
pub(crate) fn which(program: &str) -> PathBuf {
    let path = format!("/usr/bin:/usr/sbin:/bin:/sbin:{}", env::var("PATH").unwrap_or_default());
    (env::split_paths(&path).map(|directory| directory.join(program)).find(|file| file.is_file()))
        .unwrap_or_else(|| {
            panic!("{program} is not installed; `cargo xtask test` installs what the tests need")
        })
}

/// A root file system that is being put together.
pub struct Image(Scratch);

impl Image {
    pub(crate) fn empty() -> Self {
        let image = Self(Scratch::new());
        for directory in ["tmp", "run", "proc", "sys", "dev"] {
            image.0.directory(&format!("root/{directory}"));
        }
        image
            .file("/etc/passwd", "root:x:0:0::/root:/bin/sh\nwww:x:33:33::/:/bin/sh\nnobody:x:65534:65534::/:/bin/sh\n")
            .file("/etc/group", "root:x:0:\nwww:x:33:\nnogroup:x:65534:\n")
            .file("/secrets/key", "hunter2\n")
            .file("/data/config", "one\n")
    }

    /// One static binary, with a symlink for each applet.
    pub fn busybox() -> Self {
        let image = Self::empty().copy(&which("busybox"), "/bin/busybox");
        let applets = Command::new(which("busybox")).arg("--list").run().ok();
        let applets = applets.lines().filter(|applet| *applet != "busybox");
        applets.fold(image, |image, applet| image.symlink(&format!("/bin/{applet}"), "busybox"))
    }

    /// Debian's shell and file tools in a merged /usr, and the probe.
    pub fn debian() -> Self {
        let mut image = Self::empty();
        for name in ["bin", "sbin", "lib", "lib64"] {
            image.0.directory(&format!("root/usr/{name}"));
            image = image.symlink(name, &format!("usr/{name}"));
        }
        let probe = image.0.write_executable("root/usr/bin/probe", PROBE);
        let programs = PROGRAMS.iter().map(|name| which(name)).chain([probe]).collect::<Vec<_>>();
        image.install(&programs).symlink("/usr/bin/sh", "dash")
    }

    /// Adds programs of this machine, where they are on it.
    pub fn programs(self, names: &[&str]) -> Self {
        self.install(&names.iter().map(|name| which(name)).collect::<Vec<_>>())
    }

    fn install(self, programs: &[PathBuf]) -> Self {
        let listing = Command::new("ldd").args(programs).run().stdout;
        let libraries = listing
            .split_whitespace()
            .filter(|word| word.starts_with('/') && !word.ends_with(':'))
            .map(Path::new);
        let files = programs
            .iter()
            .map(PathBuf::as_path)
            .filter(|file| !file.starts_with(self.root()))
            .chain(libraries);
        files
            .collect::<Vec<_>>()
            .into_iter()
            .fold(self, |image, file| image.copy(file, &file.to_string_lossy()))
    }

    fn place(&self, path: &str) -> PathBuf {
        let place = self.root().join(path.trim_start_matches('/'));
        fs::create_dir_all(place.parent().expect("a parent")).expect("a directory");
        place
    }

    pub fn copy(self, from: &Path, to: &str) -> Self {
        if !self.place(to).exists() {
            // Without the setuid bit that `mount` has here.
            fs::copy(from, self.place(to))
                .and_then(|_| {
                    fs::set_permissions(self.place(to), fs::Permissions::from_mode(0o755))
                })
                .unwrap_or_else(|error| panic!("cannot copy {}: {error}", from.display()));
        }
        self
    }

    pub fn file(self, path: &str, contents: &str) -> Self {
        fs::write(self.place(path), contents).expect("a file");
        self
    }

    pub fn symlink(self, path: &str, target: &str) -> Self {
        symlink(target, self.place(path)).expect("a symlink");
        self
    }

    /// Puts a hard link at `path`, in place of what is there.
    pub fn hard_link(self, path: &str, original: &str) -> Self {
        let _ = fs::remove_file(self.place(path));
        fs::hard_link(self.place(original), self.place(path)).expect("a hard link");
        self
    }

    pub fn root(&self) -> PathBuf {
        self.0.path("root")
    }

    /// The root as a tar file.
    pub fn tar(&self) -> PathBuf {
        let tar = self.0.path("layer.tar");
        Command::new("tar").arg("-C").arg(self.root()).arg("-cf").arg(&tar).arg(".").run().ok();
        tar
    }

    /// An archive of one layer, as `docker save` writes them.
    pub fn archive(&self, name: &str) -> PathBuf {
        self.archive_for(name, if cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" })
    }

    /// The same, with a configuration that names this architecture.
    pub fn archive_for(&self, name: &str, architecture: &str) -> PathBuf {
        let digest = Command::new("sha256sum").arg(self.tar()).run().ok();
        let config = serde_json::json!({
            "architecture": architecture,
            "os": "linux",
            "config": {"Cmd": ["/bin/sleep", "600"], "Env": ["PATH=/usr/sbin:/usr/bin:/sbin:/bin"]},
            "rootfs": {"type": "layers", "diff_ids": [format!("sha256:{}", &digest[..64])]},
        });
        self.0.write("config.json", config.to_string());
        let manifest = serde_json::json!([{"Config": "config.json", "RepoTags": [name], "Layers": ["layer.tar"]}]);
        self.0.write("manifest.json", manifest.to_string());
        let files = ["-cf", "archive.tar", "manifest.json", "config.json", "layer.tar"];
        Command::new("tar").current_dir(self.0.path("")).args(files).run().ok();
        self.0.path("archive.tar")
    }
}
