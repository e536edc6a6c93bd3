//! `fanward compliance`, and the same checks in the sensor.

mod archives;
mod containers;
mod custom;
mod distributions;
mod docker_host;
mod images;
mod kube_bench;
mod kubernetes;
mod registries;
mod registry_access;
mod saved;
mod service;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    os::unix::fs::{PermissionsExt as _, chown, symlink},
    process::Command,
};

use testbed::Daemon;

use crate::node::*;

/// Runs the command, whose exit status has to agree with what it found.
fn report(flags: &[&str]) -> Value {
    let output = fanward(&["compliance", "--format=json"]).args(flags).run();
    let report = output.stdout.parse().unwrap_or_else(|_| panic!("{output:#?}"));
    let is_finding = |item: &Value| item["level"] == "WARN" || item["level"] == "ERROR";
    assert_eq!(output.code, Some(Items::of(&report).0.iter().any(is_finding).into()));
    report
}

/// The JSON report's items.
struct Items(Vec<Value>);

impl Items {
    fn of(report: &Value) -> Self {
        Self(report["items"].as_array().unwrap_or_else(|| panic!("no items in {report}")).clone())
    }

    fn run(flags: &[&str]) -> Self {
        Self::of(&report(flags))
    }

    fn only(&self, field: &str, value: &str) -> Self {
        Self(self.0.iter().filter(|item| item[field] == value).cloned().collect())
    }

    /// The ids that have this level.
    fn at(&self, level: &str) -> BTreeSet<String> {
        self.only("level", level)
            .0
            .iter()
            .map(|item| item["test_number"].as_str().unwrap().to_owned())
            .collect()
    }

    #[track_caller]
    fn one(&self, id: &str) -> Value {
        let found = self.only("test_number", id).0;
        assert_eq!(found.len(), 1, "{id}: {found:#?}");
        found[0].clone()
    }

    /// Each id has its level, and its messages hold the text.
    #[track_caller]
    fn expect(&self, expected: &[(&str, &str, &str)]) {
        for (id, level, text) in expected {
            let item = self.one(id);
            assert!(
                item["level"] == *level && item["message"].to_string().contains(text),
                "not {level} with {text:?}: {item:#}"
            );
        }
    }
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
    fn report(&self, flags: &[&str]) -> Value {
        let _podman = testbed::MockEngine::start(&self.scratch.path("none"), true, json!({}));
        report(
            &[&["--host-root", &self.root(), "--runtime-socket", &self.scratch.arg("none")], flags]
                .concat(),
        )
    }

    fn check(&self, flags: &[&str]) -> Items {
        Items::of(&self.report(flags))
    }
}
