//! Incidents in real rsyslog, journald and Alertmanager, and at webhooks.

mod alertmanager;
mod ocsf;
mod syslog;
mod webhooks;

use std::{collections::BTreeSet, fs};

use rustix::process::Signal;
use testbed::{Certificates, Webhook, free_address};

use crate::node::*;

const FORGERY: &str = "/secrets/a\n57 <130>1 - - forged - - - {}\r\x1b[2J";

fn node_with(flags: &[&str]) -> Node {
    let rule = ONLY_CAT.replace("number", "attack: [T1552.001, T1005], number");
    Node::with(&Image::debian().file(FORGERY, ""), |launch| {
        launch.policy(&policy("protect", &[&rule, WATCH_DATA])).flags(flags)
    })
}

/// What `fanward doctor` says of each sink, as `result: detail`.
fn doctor(scratch: &Scratch, variables: &[(&str, &str)], flags: &[&str]) -> Vec<String> {
    let mut doctor = fanward(&["doctor", "--json", &socket_flag(&Docker::socket_in(scratch))]);
    doctor.arg("--runtime-binary").arg(scratch.runc()).args(flags);
    let output = doctor.env_clear().envs(variables.iter().copied()).run();
    let report: Value = output.stdout.parse().unwrap_or_else(|_| panic!("{output:?}"));
    let sinks = report["checks"].as_array().unwrap().iter().filter(|it| it["name"] == "sink");
    sinks
        .map(|it| format!("{}: {}", it["result"].as_str().unwrap(), it["detail"].as_str().unwrap()))
        .collect()
}

#[track_caller]
fn assert_each_has(lines: &[String], words: &[&str]) {
    assert!(
        lines.len() == words.len()
            && lines.iter().zip(words).all(|(line, word)| line.contains(word)),
        "{lines:#?}"
    );
}
