//! A private auditd. A kernel takes only one, so its users take turns.

use std::{fs::File, process::Command};

use crate::{Daemon, Run as _, Scratch, image::which};

pub struct Auditd {
    daemon: Daemon,
    scratch: Scratch,
    was_enabled: String,
    _turn: File,
}

fn auditctl(arguments: &[&str]) -> crate::Output {
    Command::new(which("auditctl")).args(arguments).run()
}

fn status(field: &str) -> String {
    let status = auditctl(&["-s"]).ok();
    status
        .lines()
        .find_map(|line| line.strip_prefix(field))
        .expect("a field of auditctl -s")
        .trim()
        .to_owned()
}

impl Auditd {
    pub fn start(scratch: &Scratch) -> Self {
        // Any file that all users agree on will do as a lock.
        let turn = File::open(which("auditd"))
            .and_then(|file| file.lock().map(|()| file))
            .expect("a lock");
        let other = status("pid ");
        let was_enabled = status("enabled ");
        assert_eq!(
            other, "0",
            "an audit daemon is running as pid {other}, and a kernel takes only one: stop it first"
        );
        let config = format!(
            "log_file = {}\nlog_format = RAW\nflush = SYNC\nmax_log_file_action = IGNORE\nplugin_dir = {}\nspace_left = 2\nadmin_space_left = 1\n",
            scratch.arg("audit/audit.log"),
            scratch.directory("audit/plugins").display(),
        );
        scratch.write("audit/auditd.conf", config);
        let mut command = Daemon::command(which("auditd"));
        let daemon = Daemon::start(
            command.arg("-n").arg("-c").arg(scratch.path("audit")),
            &scratch.path("auditd.log"),
        );
        let mut auditd = Self { daemon, scratch: scratch.clone(), was_enabled, _turn: turn };
        auditd
            .daemon
            .until("auditd listens", || status("pid ") != "0" && status("enabled ") != "0");
        // Older kernels write fanotify records only while some rule is loaded.
        auditctl(&["-w", &scratch.arg("audit/plugins"), "-p", "w"]).ok();
        auditd
    }

    pub fn log(&self) -> std::path::PathBuf {
        self.scratch.path("audit/audit.log")
    }

    /// What `ausearch -m FANOTIFY` prints.
    pub fn search(&self, options: &[&str]) -> String {
        Command::new(which("ausearch"))
            .arg("-if")
            .arg(self.log())
            .args(["-m", "FANOTIFY"])
            .args(options)
            .run()
            .stdout
    }

    /// The events with this rule's number, each with all of its records.
    pub fn events_of(&self, rule: u64) -> Vec<String> {
        let field = format!(" fan_info={rule:X} ");
        self.search(&[])
            .split("----\n")
            .filter(|event| event.contains(&field))
            .map(str::to_owned)
            .collect()
    }
}

impl Drop for Auditd {
    fn drop(&mut self) {
        auditctl(&["-W", &self.scratch.arg("audit/plugins"), "-p", "w"]);
        self.daemon.stop();
        auditctl(&["-e", &self.was_enabled]);
    }
}
