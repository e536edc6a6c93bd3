//! `fanward verify`.

use std::{collections::BTreeMap, process::ExitCode, time::Duration};

use anyhow::Result;
use clap::Args;
use sensor_text::text::visible;
use serde_json::Value;

use super::{
    client::{Client, encoded},
    output::{self, Json, cell, each},
    overview::{prefix_line, unidentified_line},
};

/// The sensor waits 10 s for each batch of containers that do not answer.
const REPLY_TIMEOUT: Duration = Duration::from_secs(300);
/// How many rules or groups a line names, unless all are asked for.
const NAMED: usize = 3;

#[derive(Args)]
pub struct Verify {
    /// A running container's name or id [default: every container]
    workload: Option<String>,
    /// Show each rule of each container, and not only the failures
    #[arg(short, long)]
    all: bool,
    #[command(flatten)]
    output: Json,
    #[command(flatten)]
    sensor: Client,
}

impl Verify {
    pub fn execute(self) -> Result<ExitCode> {
        let path = match &self.workload {
            Some(workload) => format!("/v1/workload/{}/verify", encoded(workload)),
            None => "/v1/verify".to_owned(),
        };
        let reply = self.sensor.send_within(REPLY_TIMEOUT, "GET", &path, &Value::Null)?;
        if self.output.json {
            output::print_json(&reply)?;
        } else {
            output::print(&report(&reply, self.all))?;
        }
        let is_ok = reply.get("ok") == Some(&Value::Bool(true));
        Ok(if is_ok { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

/// What has failed or is only partly in force, and with `all` the rest too.
fn rows_of(workload: &Value, all: bool) -> Vec<[String; 6]> {
    let name = Some(cell(&workload["name"])).filter(|name| !name.is_empty());
    let name = name.unwrap_or_else(|| format!("{:.12}", cell(&workload["id"])));
    let row = |rule: &Value, result: &str, detail: String| {
        let [number, filter] = ["number", "filter"].map(|key| cell(&rule[key]));
        [name.clone(), cell(&workload["mode"]), number, filter, result.to_owned(), detail]
    };
    let mut rows = Vec::new();
    if let Some(reason) = workload["reason"].as_str() {
        let result = match workload["guard"].as_str() {
            Some("unguarded") => "UNGUARDED",
            Some("partial") if workload["ok"] == true => "partial",
            _ => "FAILED",
        };
        rows.push(row(&Value::Null, result, reason.to_owned()));
    }
    for rule in each(&workload["rules"]) {
        let [file, reason] = ["file_path", "reason"].map(|key| cell(&rule[key]));
        rows.push(match rule["result"].as_str() {
            Some("proved" | "marked" | "no_file") if !all => continue,
            Some("proved") if workload["mode"] == "protect" => row(rule, "proved", file),
            Some("proved") => row(rule, "proved", file + " (opens are seen; only protect denies)"),
            Some("marked") => row(rule, "marked", reason),
            Some("partial") => row(rule, "partial", format!("only partly in force: {reason}")),
            Some("no_file") => row(rule, "no file", reason),
            _ => row(rule, "FAILED", format!("{file}: {reason}")),
        });
    }
    if all && rows.is_empty() {
        rows.push(row(&Value::Null, "no rule", "it has no blocking rule".to_owned()));
    }
    rows
}

fn some_of(names: &[String], all: bool) -> String {
    match names.split_at_checked(NAMED) {
        Some((first, rest)) if !all && !rest.is_empty() => {
            format!("{} and {} more", first.join(", "), rest.len())
        }
        _ => names.join(", "),
    }
}

/// Names the rules that have proved nothing. A pack has many, so each group gets only one line.
fn unproved_lines(rules: &Value, all: bool) -> Vec<String> {
    let by_group = |result: &str| {
        let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for rule in each(rules).filter(|rule| rule["result"] == result) {
            let name = format!("{} ({})", cell(&rule["filter"]), rule["number"]);
            groups.entry(cell(&rule["group"])).or_default().push(name);
        }
        groups
    };
    let mut lines = Vec::new();
    for (group, names) in by_group("no_file") {
        lines.push(format!("no file: in the group {group}, {}", some_of(&names, all)));
    }
    for (group, names) in by_group("inactive") {
        lines.push(format!(
            "does nothing in discover: in the group {group}, {}",
            some_of(&names, all)
        ));
    }
    let groups = Vec::from_iter(by_group("no_workload").into_keys());
    if !groups.is_empty() {
        lines.push(format!("no guarded container: the rules of {}", some_of(&groups, all)));
    }
    lines
}

fn summary(reply: &Value) -> String {
    let workloads = || each(&reply["workloads"]);
    let passed = || workloads().filter(|it| it["ok"] == true && it["proved"] == true);
    let idle = workloads().filter(|it| it["ok"] == true && it["proved"] == false).count();
    let permissive = passed().filter(|it| it["mode"] != "protect").count();
    let count = |result: &str| each(&reply["rules"]).filter(|it| it["result"] == result).count();
    let unproved: usize = ["no_file", "no_workload", "inactive"].map(count).iter().sum();
    let if_any = |count, what| if count > 0 { format!(", {count} {what}") } else { String::new() };
    format!(
        "Workloads: {} of {} passed{}{}. Rules: {} proved, {} failed{}{}, {unproved} proved nothing.",
        passed().count(),
        workloads().count(),
        if_any(permissive, "of them not in protect"),
        if_any(idle, "had nothing to prove"),
        count("proved"),
        count("failed"),
        if_any(count("marked"), "marked"),
        if_any(count("partial"), "partial"),
    )
}

fn report(reply: &Value, all: bool) -> String {
    let rows = Vec::from_iter(each(&reply["workloads"]).flat_map(|it| rows_of(it, all)));
    let mut text = String::new();
    if !rows.is_empty() {
        let titles = ["WORKLOAD", "MODE", "RULE", "FILTER", "RESULT", "DETAIL"].map(str::to_owned);
        text += &output::table([titles].into_iter().chain(rows));
    }
    let mut lines = unproved_lines(&reply["rules"], all);
    let unidentified = each(&reply["unidentified"]).map(unidentified_line);
    lines.extend(unidentified.map(|line| format!("unidentified: {line}")));
    lines.extend(reply["cgroup_prefix"].as_str().map(|it| format!("cgroups: {}", prefix_line(it))));
    lines.push(summary(reply));
    lines.extend(reply["reason"].as_str().map(|reason| format!("FAILED: {reason}.")));
    text + &String::from_iter(lines.iter().map(|line| visible(line) + "\n"))
}
