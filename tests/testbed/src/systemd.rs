//! A private systemd: root's user manager, with a /run and a cgroup of its own. It has every
//! capability, so it applies a unit's sandbox as the system's manager does.

use std::process::Command;

use crate::{Daemon, Output, Run as _, Scratch};

const START: &str = r#"
for tree in /sys/fs/cgroup /sys/fs/cgroup/unified /sys/fs/cgroup/systemd; do
    if [ -e "$tree/cgroup.procs" ]; then
        mkdir -p "$tree/$1/systemd"
        echo $$ > "$tree/$1/systemd/cgroup.procs"
    fi
done
mount -t tmpfs tmpfs /run
mkdir -p /run/systemd/system
ln -s "$XDG_RUNTIME_DIR/systemd/inaccessible" /run/systemd/inaccessible
[ ! -e /dev/console ] || mount --bind "$2" /dev/console
exec /lib/systemd/systemd --user --log-target=console
"#;

pub struct Systemd {
    pub daemon: Daemon,
    scratch: Scratch,
}

impl Systemd {
    /// It knows the units in `units/` of the scratch, and no others.
    pub fn start(scratch: &Scratch) -> Self {
        let target = "[Unit]\nDefaultDependencies=no\n";
        for name in ["default", "basic", "shutdown"] {
            scratch.write(&format!("units/{name}.target"), target);
        }
        let mut command = Daemon::command("unshare");
        command.args([
            "--mount",
            "--propagation=slave",
            "sh",
            "-ec",
            START,
            "sh",
            &scratch.name(),
            &scratch.arg("systemd.log"),
        ]);
        command
            .env_clear()
            .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
            .env("HOME", scratch.directory("home"));
        command
            .env("XDG_RUNTIME_DIR", scratch.directory("xdg"))
            .env("SYSTEMD_UNIT_PATH", scratch.path("units"));
        let mut daemon = Daemon::start(&mut command, &scratch.path("systemd.log"));
        daemon.until("systemd listens", || scratch.path("xdg/systemd/private").exists());
        Self { daemon, scratch: scratch.clone() }
    }

    pub fn ctl(&self, line: &str) -> Output {
        let mut command = Command::new("systemctl");
        command
            .arg("--user")
            .args(line.split(' '))
            .env("XDG_RUNTIME_DIR", self.scratch.path("xdg"))
            .run()
    }

    /// One property of a unit. systemctl itself prints nothing for a mistyped one, and defaults for an
    /// unknown unit.
    #[track_caller]
    pub fn show(&self, unit: &str, property: &str) -> String {
        assert!(self.scratch.path("units").join(unit).exists(), "there is no unit `{unit}`");
        let line = self.ctl(&format!("show --property={property} {unit}")).ok();
        let Some((_, value)) = line.split_once('=') else { panic!("no property `{property}`") };
        value.to_owned()
    }
}

impl Drop for Systemd {
    fn drop(&mut self) {
        self.ctl("stop *.service");
        self.daemon.signal(rustix::process::Signal::KILL);
    }
}
