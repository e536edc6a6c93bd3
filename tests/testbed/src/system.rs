//! A newer Debian's engines, run from a root file system that `cargo xtask test` has built.
//!
//! Once a scratch has a `System`, every engine that is started on it comes from that root.

use std::{
    env,
    path::{Path, PathBuf},
};

use crate::{Container, Daemon, Docker, Image, Scratch};

/// Names another root to take the engines from, such as one of Debian unstable.
const OTHER_ROOT: &str = "FANWARD_TEST_ENGINES";

/// Its arguments are the root, the scratch, and what to mount at /sys/fs/cgroup.
const ENTER: &str = r#"
mkdir -p "$2/system/upper" "$2/system/work" "$2/system/root"
mount -t overlay -o "lowerdir=$1,upperdir=$2/system/upper,workdir=$2/system/work" none "$2/system/root"
cd "$2/system/root"
mkdir -p ".$2" old
mount --bind "$2" ".$2"
for tree in proc sys dev; do mount --rbind "/$tree" "$tree"; done
if [ "$3" = Version2 ]; then umount -l sys/fs/cgroup; mount -t cgroup2 none sys/fs/cgroup; fi
pivot_root . old
umount -l /old
mount --make-rshared /
touch "$2/system/ready"
exec sleep 3600
"#;

/// The first process of a container that holds engines, as a node of kind does.
const NODE: &str = "umount -l /sys/fs/cgroup; mount -t cgroup2 none /sys/fs/cgroup; mkdir /sys/fs/cgroup/init; \
                    echo $$ > /sys/fs/cgroup/init/cgroup.procs; mount --make-rshared /; touch \"$0\"; exec sleep 3600";

/// What the engines find at /sys/fs/cgroup.
#[derive(Debug)]
pub enum Cgroups {
    /// Version 2 alone, as on today's distributions.
    Version2,
    /// Whatever this machine has. Pods and gVisor need controllers, which a hybrid one keeps in version 1.
    AsOnThisMachine,
}

/// How a scratch's commands get into its system.
pub(crate) struct Entrance {
    pub root: PathBuf,
    /// The words that come before each command.
    pub prefix: Vec<String>,
}

/// It must outlive the engines.
pub struct System(#[expect(dead_code, reason = "held for its drop")] Daemon);

pub(crate) fn root() -> PathBuf {
    let built = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../target/engines/debian-13");
    let root = env::var_os(OTHER_ROOT).map_or_else(built, PathBuf::from);
    root.canonicalize()
        .unwrap_or_else(|_| panic!("{root:?} is missing; `cargo xtask test` builds it"))
}

fn search_path(scratch: &Scratch) -> String {
    format!("PATH={}:/usr/sbin:/usr/bin", scratch.arg("bin"))
}

impl System {
    /// In a mount namespace of its own. The root itself stays unchanged.
    pub fn debian_13(scratch: &Scratch, cgroups: Cgroups) -> Self {
        let mut command = Daemon::command("unshare");
        command.args(["--mount", "--propagation=slave", "sh", "-ec", ENTER, "sh"]).arg(root());
        command.args([scratch.arg("").trim_end_matches('/'), &format!("{cgroups:?}")]);
        let mut holder = Daemon::start(&mut command, &scratch.path("system.log"));
        holder.until("the system is ready", || scratch.path("system/ready").exists());
        let target = format!("--target={}", holder.pid());
        let prefix = ["nsenter", "--mount", &target, "env", &search_path(scratch)];
        scratch.set_entrance(Entrance { root: root(), prefix: prefix.map(str::to_owned).into() });
        Self(holder)
    }

    /// In a container of `outer`, with its own pid and cgroup namespaces. Its engines end with it.
    /// `shared` are files of this machine that it is to see.
    pub fn debian_13_inside(outer: &Docker, scratch: &Scratch, shared: &[&Path]) -> Container {
        let links = ["bin", "sbin", "lib", "lib64"];
        let image = (links.iter())
            .fold(Image::empty(), |image, name| image.symlink(name, &format!("usr/{name}")));
        outer.import("node", &image);
        let volume =
            |from: &Path, to: &Path| format!("--volume={}:{}", from.display(), to.display());
        let mut options = vec![
            volume(&root().join("usr"), "/usr:ro".as_ref()),
            volume(&scratch.path(""), &scratch.path("")),
        ];
        options.extend(shared.iter().map(|path| volume(path, path) + ":ro"));
        let ready = scratch.arg("ready");
        let mut arguments =
            vec!["--detach", "--cap-add=SYS_ADMIN", "--cgroupns=private", "--name=node"];
        arguments.extend([
            "--security-opt=apparmor=unconfined",
            "--security-opt=systempaths=unconfined",
        ]);
        arguments.extend(options.iter().map(String::as_str));
        arguments.extend(["node", "sh", "-ec", NODE, &ready]);
        let node = outer.started(outer.run(&arguments).ok());
        crate::eventually("the node is ready", || Path::new(&ready).exists());
        let pid = node.pid();
        let join =
            format!("echo $$ > /proc/{pid}/root/sys/fs/cgroup/init/cgroup.procs; exec \"$@\"");
        let target = format!("--target={pid}");
        let enter =
            ["nsenter", "--mount", "--pid", "--cgroup", &target, "env", &search_path(scratch)];
        let prefix =
            ["sh", "-ec", &join, "sh"].into_iter().chain(enter).map(str::to_owned).collect();
        scratch.set_entrance(Entrance { root: root(), prefix });
        node
    }
}
