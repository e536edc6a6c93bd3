//! The shell in which the manual's commands run. It cannot change this machine: its root is read-only,
//! and it finds only the programs that it was given.

use std::{os::unix::fs::symlink, path::Path, process::Command};

use testbed::{Example, Output, Page};

use crate::node::*;

const PROGRAMS: [&str; 6] = ["cat", "install", "jq", "mkdir", "sed", "timeout"];
/// These exit with 1 when they have a finding to show.
const WITH_FINDINGS: [&str; 2] = ["fanward compliance", "fanward explain"];
/// Its arguments are the scratch and the command. Variables last from one command to the next.
const SHELL: &str = r#"
mount -o remount,bind,ro /
cd "$1/home"
source "$1/variables"
export PATH=$1/path HOME=$1/home TMPDIR=$1/home
trap "export -p > $1/variables" EXIT
sudo() { "$@"; }
set -au -o pipefail
eval "$2"
"#;

pub struct Terminal {
    scratch: Scratch,
    /// The manual's names for places, each with the test's own.
    replacements: Vec<(String, String)>,
}

impl Terminal {
    /// Its working directory is `home` in the scratch.
    pub fn new(scratch: &Scratch) -> Self {
        scratch.directory("home");
        scratch.write("variables", "");
        let terminal = Self { scratch: scratch.clone(), replacements: Vec::new() };
        PROGRAMS.iter().for_each(|name| terminal.install(name, &Path::new("/usr/bin").join(name)));
        terminal
    }

    pub fn install(&self, name: &str, program: &Path) {
        symlink(program, self.scratch.directory("path").join(name)).unwrap();
    }

    /// Replacements are made in the order in which they were given.
    pub fn replace(&mut self, name: &str, own: &str) {
        self.replacements.push((name.to_owned(), own.to_owned()));
    }

    pub fn local(&self, text: &str) -> String {
        self.replacements.iter().fold(text.to_owned(), |text, (name, own)| text.replace(name, own))
    }

    /// `unshare` is a command for that program, in the network and with the variables that are wanted.
    pub fn run(&self, mut unshare: Command, page: &Page, example: &Example) {
        let command = self.local(&example.command);
        // It would never end, so it must still be running when it is ended.
        let follows = command.contains(" --follow");
        let line = if follows { format!("timeout 2 {command}") } else { command.clone() };
        unshare.args(["--mount", "--propagation=slave", "bash", "-ec", SHELL, "bash"]);
        let Output { code, stdout, stderr, .. } =
            unshare.arg(self.scratch.path("")).arg(line).run();

        let printed = format!("{stdout}{stderr}");
        let context = format!("{}: `{}` has printed:\n{printed}", page.path, example.command);
        if let Some(line) = example.missing_from(&printed) {
            panic!("{context}\nand the page shows:\n{line}");
        }
        let has_finding = WITH_FINDINGS.iter().any(|it| command.contains(it))
            && !stderr.lines().any(|line| line.starts_with("error"));
        let shows_failure = ["not permitted", "fail ", "FAILED"]
            .iter()
            .any(|word| example.prints.iter().any(|line| line.contains(word)));
        let allowed: &[i32] = match () {
            () if follows => &[124],
            () if shows_failure => &[1],
            () if has_finding => &[0, 1],
            () => &[0],
        };
        assert!(
            code.is_some_and(|it| allowed.contains(&it)),
            "{context}\nand exited with {code:?}"
        );
    }
}
