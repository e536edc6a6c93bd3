//! The main job on a real container, with a Docker daemon and an auditd that are made for it and
//! removed again.

use std::{path::PathBuf, thread};

use anyhow::{Result, ensure};
use serde_json::json;
use testbed::{Auditd, Docker, Image, Launch, Scratch, eventually_some};

use crate::{setup, shell};

const POLICY: &str = "\
version: 1
groups:
  - name: web
    criteria: [{key: image, op: '=', value: demo}]
    mode: protect
    rules:
      - filter: /secrets/
        behavior: block_access
        applications: [/bin/cat]
        number: 17
";

/// These take a third off the time that the sensor's own crate needs to compile.
const QUICK: [&str; 2] = [
    "--config=profile.dev.package.fanward.debug=false",
    "--config=profile.dev.package.fanward.incremental=false",
];

/// Builds as the user, and shows as root.
pub fn run(sensor: Option<PathBuf>) -> Result<()> {
    if let Some(sensor) = sensor {
        return show(sensor);
    }
    setup::install(setup::BUILD)?;
    // Downloads leave the cores to the compiler. The demo needs no speed, so nothing is optimised.
    thread::scope(|scope| {
        let installing = scope.spawn(|| setup::install(setup::DEMO));
        shell::run(shell::cargo().args(["build", "--locked", "--package", "fanward"]).args(QUICK))?;
        installing.join().expect("no panic")
    })?;
    shell::again_as_root(&std::env::current_exe()?, &shell::target("debug/fanward"))
}

fn show(sensor: PathBuf) -> Result<()> {
    println!(
        "Starting a private auditd, a private dockerd and fanward, with this policy:\n\n{POLICY}"
    );
    let scratch = Scratch::new();
    let auditd = Auditd::start(&scratch);
    let docker = Docker::start(&scratch);
    docker.import("demo", &Image::busybox());
    let sensor = Launch::new(sensor, &scratch).policy(POLICY).start();
    let web = docker.container("demo", &["--name=web"]);

    for line in ["cat /secrets/key", "head /secrets/key"] {
        let output = web.exec(line);
        println!("$ docker exec web {line}\n{}{}", output.stdout, output.stderr);
    }
    let incident = sensor.incident(&json!({"action": "deny"}));
    println!("The incident:\n{}\n", serde_json::to_string_pretty(&incident)?);
    let events = eventually_some("the audit record", || auditd.events_of(17).pop());
    let record = events.lines().find(|line| line.starts_with("type=FANOTIFY")).unwrap_or_default();
    println!(
        "$ ausearch -m FANOTIFY    # fan_info is the rule's number in hexadecimal\n{record}\n"
    );
    let verified = sensor.cli(&["verify"]);
    println!("$ fanward verify\n{}{}", verified.stdout, verified.stderr);
    ensure!(verified.code == Some(0), "`fanward verify` has failed");
    Ok(())
}
