//! Where the engines' sockets and their containers are.

use std::{
    fs,
    io::Read as _,
    os::{
        fd::AsFd as _,
        unix::fs::{FileTypeExt as _, MetadataExt as _},
    },
    path::{Path, PathBuf},
};

use rustix::fs::{Mode, OFlags};
use sensor_kernel::{file, node_files::NodeFiles};

const USUAL: [&str; 7] = [
    "/run/docker.sock",
    "/run/containerd/containerd.sock",
    "/run/k3s/containerd/containerd.sock",
    "/run/k0s/containerd.sock",
    "/var/snap/microk8s/common/run/containerd.sock",
    "/run/crio/crio.sock",
    "/run/podman/podman.sock",
];
/// Each user has a directory here, named by the user's id.
const USERS: &str = "/run/user";
const ROOTLESS: [&str; 2] = ["docker.sock", "podman/podman.sock"];

#[derive(Clone)]
pub struct Places {
    /// If there are none, the usual places are searched.
    pub named: Vec<PathBuf>,
    pub node: NodeFiles,
    /// Containers are looked for in the cgroups whose paths begin with this.
    pub cgroup_prefix: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Socket {
    pub path: PathBuf,
    /// The user who runs it, if it is a rootless engine's. It is believed only about that user's cgroups.
    pub user: Option<u32>,
}

impl Places {
    /// The sockets that were named, or else the usual ones, which need not exist, and those of the
    /// users who run an engine now.
    pub fn sockets(&self) -> Vec<Socket> {
        if !self.named.is_empty() {
            let without_scheme = |path: &PathBuf| {
                let rest = path.to_str().and_then(|text| text.strip_prefix("unix://"));
                rest.map_or(path.clone(), PathBuf::from)
            };
            return (self.named.iter().map(without_scheme))
                .map(|path| Socket { path, user: None })
                .collect();
        }
        let mut sockets = Vec::new();
        for path in USUAL.map(|path| self.node.locate(path)) {
            // Docker's socket may be a link to Podman's.
            let path = if path.is_symlink() { path.canonicalize().unwrap_or(path) } else { path };
            let socket = Socket { path, user: None };
            if !sockets.contains(&socket) {
                sockets.push(socket);
            }
        }
        let users = self.node.names_in(USERS).into_iter().filter_map(|name| name.parse().ok());
        sockets.extend(users.flat_map(|user| self.rootless_sockets(user)));
        sockets
    }

    fn rootless_sockets(&self, user: u32) -> Vec<Socket> {
        let home = Path::new(USERS).join(user.to_string());
        let mut paths = ROOTLESS.map(|name| self.node.locate(home.join(name))).to_vec();
        // Rootless containerd listens inside a mount namespace, and names a process of that here.
        let pid_file = self.node.locate(home.join("containerd-rootless/child_pid"));
        if let Some(pid) = read_pid(&pid_file) {
            paths.push(format!("/proc/{pid}/root/run/containerd/containerd.sock").into());
        }
        // The user could link to another engine's socket.
        paths.retain(|path| {
            fs::metadata(path).is_ok_and(|it| it.file_type().is_socket() && it.uid() == user)
        });
        paths.into_iter().map(|path| Socket { path, user: Some(user) }).collect()
    }
}

/// The file is a user's, so it may be a FIFO or huge.
fn read_pid(path: &Path) -> Option<u32> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let name = rustix::fs::open(path, flags, Mode::empty()).ok()?;
    let mut text = String::new();
    file::read_regular(name.as_fd()).ok()?.take(16).read_to_string(&mut text).ok()?;
    text.trim().parse().ok()
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixListener;

    use super::*;

    #[test]
    fn the_sockets_of_microk8s_and_of_rootless_engines_are_found() {
        let top = tempfile::tempdir_in("/tmp").unwrap();
        let top = top.path().canonicalize().unwrap();
        let user = rustix::process::getuid().as_raw();
        let listen = |name: &str| {
            let path = top.join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            UnixListener::bind(&path).unwrap();
            path
        };
        let expected = [
            Socket { path: listen("var/snap/microk8s/common/run/containerd.sock"), user: None },
            Socket { path: listen(&format!("run/user/{user}/docker.sock")), user: Some(user) },
            Socket {
                path: listen(&format!("run/user/{user}/podman/podman.sock")),
                user: Some(user),
            },
        ];
        listen(&format!("run/user/{}/docker.sock", user + 1));
        let node = NodeFiles::under(&top);
        let mut found = Places { named: Vec::new(), node, cgroup_prefix: "/".into() }.sockets();
        found.retain(|socket| socket.path.exists());
        assert_eq!(found, expected);
    }
}
