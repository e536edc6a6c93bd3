//! Debian's fapolicyd, in a private mount namespace, on one scratch overlay.

use std::process::Command;

use testbed::{Daemon, Image, Output, Run as _, Scratch};

/// It marks every overlay that it sees, so the script takes all others out of its sight, and
/// refuses to go on if one is left.
const SET_UP: &str = r#"
    top=$0 lower=$1
    for mount in $(awk '$3 == "overlay" {print $2}' /proc/mounts); do [ "$mount" = / ] || umount -l "$mount"; done
    if grep -q ' overlay ' /proc/mounts; then echo "another overlay is mounted" >&2; exit 1; fi
    mount -t overlay overlay -o "lowerdir=$lower,upperdir=$top/upper,workdir=$top/work" "$top/root"
    mount --bind "$top/etc" /etc/fapolicyd
    for private in /run /var/log /var/lib; do mount -t tmpfs tmpfs $private; done
    mkdir /run/fapolicyd /var/lib/fapolicyd
    exec fapolicyd --debug-deny
"#;

pub struct Fapolicyd {
    daemon: Daemon,
    scratch: Scratch,
}

impl Fapolicyd {
    /// With the rule that only the probe may open `/secrets/key`.
    pub fn start(image: &Image) -> Self {
        let scratch = Scratch::new();
        for directory in ["upper", "work", "root", "etc/trust.d"] {
            scratch.directory(directory);
        }
        let key = scratch.arg("root/secrets/key");
        let probe = scratch.arg("root/usr/bin/probe");
        let rules = format!(
            "allow perm=open exe={probe} : path={key}\ndeny perm=open all : path={key}\nallow perm=any all : all\n"
        );
        scratch.write("etc/compiled.rules", rules);
        scratch.write("etc/fapolicyd.trust", "");
        let config = "permissive = 0\nnice_val = 14\nq_size = 640\nuid = 0\ngid = 0\ndo_stat_report = 0\ndb_max_size = 50\n\
            subj_cache_size = 1549\nobj_cache_size = 8191\nwatch_fs = overlay\ntrust = file\nintegrity = none\n";
        scratch.write("etc/fapolicyd.conf", config);

        let mut command = Daemon::command("unshare");
        command
            .args(["--mount", "--propagation=private", "sh", "-ec", SET_UP])
            .arg(scratch.path(""))
            .arg(image.root());
        let log = scratch.path("log");
        let mut daemon = Daemon::start(&mut command, &log);
        daemon.until("fapolicyd listens", || {
            std::fs::read_to_string(&log).is_ok_and(|log| log.contains("Starting to listen"))
        });
        let running = Self { daemon, scratch };
        running.exec("head /secrets/key").denied();
        running
    }

    /// Runs a program of the image on the overlay.
    pub fn exec(&self, line: &str) -> Output {
        let mut command = Command::new("nsenter");
        command
            .args(["--mount", "--target", &self.daemon.pid().to_string(), "chroot"])
            .arg(self.scratch.path("root"));
        command.args(line.split(' ')).run()
    }
}
