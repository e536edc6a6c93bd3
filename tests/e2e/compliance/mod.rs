//! `fanward compliance`, and the same checks in the sensor.

mod archives;
mod containers;
mod custom;
mod docker_host;
mod images;
mod kube_bench;
mod kubernetes;
pub mod registries;
mod registry_access;
mod saved;
mod service;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    os::unix::fs::{PermissionsExt as _, chown, symlink},
    process::Command,
};

use testbed::{Daemon, Items};

use crate::node::*;

/// Runs the command, whose exit status has to agree with what it found.
fn report(flags: &[&str]) -> Value {
    let output = fanward(&["compliance", "--format=json"]).args(flags).run();
    let report = output.stdout.parse().unwrap_or_else(|_| panic!("{output:#?}"));
    let is_finding = |item: &Value| item["level"] == "WARN" || item["level"] == "ERROR";
    assert_eq!(output.code, Some(Items::of(&report).0.iter().any(is_finding).into()));
    report
}

fn run_checks(flags: &[&str]) -> Items {
    Items::of(&report(flags))
}

/// Every automated check among these reports passes in one of `good` and fails in one of `bad`.
/// Gives how many there are.
#[track_caller]
fn each_passes_and_fails(good: &[Items], bad: &[Items]) -> usize {
    let all = || good.iter().chain(bad).flat_map(|items| &items.0);
    let automated: BTreeSet<_> = all()
        .filter(|item| item["automated"] == true)
        .map(|item| item["test_number"].as_str().unwrap().to_owned())
        .collect();
    for (reports, level) in [(good, "PASS"), (bad, "WARN")] {
        let seen: BTreeSet<_> = reports.iter().flat_map(|items| items.at(level)).collect();
        let describe = |id: &String| {
            (
                id.clone(),
                reports
                    .iter()
                    .flat_map(|items| items.only("test_number", id).0)
                    .map(|item| item["description"].clone())
                    .collect(),
            )
        };
        let missing: BTreeMap<_, Vec<_>> = automated.difference(&seen).map(describe).collect();
        assert!(missing.is_empty(), "never {level}: {missing:#?}");
    }
    assert_eq!(all().find(|item| item["level"] == "ERROR"), None);
    automated.len()
}

/// A host's files, and stand-ins for its daemons, which are the only processes in its /proc.
struct FakeHost {
    daemons: Vec<Daemon>,
    scratch: Scratch,
}

impl FakeHost {
    fn new() -> Self {
        let host = Self { daemons: Vec::new(), scratch: Scratch::new() };
        host.file("/etc/passwd", "root:x:0:0\netcd:x:900:900\n", 0o644);
        host.file("/etc/group", "root:x:0:\netcd:x:900:\ndocker:x:999:\n", 0o644);
        host.file("/proc/1/net/tcp", "", 0o444);
        host
    }

    fn root(&self) -> String {
        self.scratch.arg("host")
    }

    fn path(&self, path: &str) -> std::path::PathBuf {
        self.scratch.path(&format!("host{path}"))
    }

    fn file(&self, path: &str, contents: impl AsRef<[u8]>, mode: u32) {
        self.scratch.write(&format!("host{path}"), contents);
        self.set(path, mode, 0);
    }

    fn set(&self, path: &str, mode: u32, owner: u32) {
        chown(self.path(path), Some(owner), Some(owner)).unwrap();
        fs::set_permissions(self.path(path), fs::Permissions::from_mode(mode)).unwrap();
    }

    /// `line` is as in a shell: variables, the program, and its flags.
    fn run(&mut self, line: &str) {
        let words: Vec<_> = line.split_whitespace().collect();
        let (variables, words) =
            words.split_at(words.iter().position(|word| !word.contains('=')).unwrap());
        let mut command = Daemon::command(self.scratch.stand_in(words[0]));
        command.args(&words[1..]).envs(variables.iter().filter_map(|pair| pair.split_once('=')));
        let mut daemon = Daemon::start(&mut command, &self.scratch.path("stand-in.log"));
        let own = format!("/proc/{}", daemon.pid());
        daemon.until("it runs", || {
            fs::read(format!("{own}/cmdline")).is_ok_and(|line| line.starts_with(b"/tmp"))
        });
        symlink(&own, self.path(&own)).unwrap();
        self.daemons.push(daemon);
    }

    /// With an engine that has no containers and is not Docker.
    fn check(&self, flags: &[&str]) -> Items {
        let _podman = testbed::MockEngine::start(&self.scratch.path("none"), true, json!({}));
        run_checks(
            &[&["--host-root", &self.root(), "--runtime-socket", &self.scratch.arg("none")], flags]
                .concat(),
        )
    }
}
