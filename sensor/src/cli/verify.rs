//! `fanward verify`.

use std::{process::ExitCode, time::Duration};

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

#[derive(Args)]
pub struct Verify {
    /// A running container's name or id [default: every container]
    workload: Option<String>,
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
            output::print(&report(&reply))?;
        }
        let is_ok = reply.get("ok") == Some(&Value::Bool(true));
        Ok(if is_ok { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

fn rows_of(workload: &Value) -> Vec<[String; 6]> {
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
            Some("proved") if workload["mode"] == "protect" => row(rule, "proved", file),
            Some("proved") => row(rule, "proved", file + " (opens are seen; only protect denies)"),
            Some("marked") => row(rule, "marked", reason),
            Some("partial") => row(rule, "partial", format!("only partly in force: {reason}")),
            Some("no_file") => row(rule, "no file", reason),
            _ => row(rule, "FAILED", format!("{file}: {reason}")),
        });
    }
    if rows.is_empty() {
        rows.push(row(&Value::Null, "no rule", "it has no blocking rule".to_owned()));
    }
    rows
}

fn report(reply: &Value) -> String {
    let workloads: Vec<_> = each(&reply["workloads"]).collect();
    let mut text = String::new();
    if !workloads.is_empty() {
        let titles = ["WORKLOAD", "MODE", "RULE", "FILTER", "RESULT", "DETAIL"].map(str::to_owned);
        text +=
            &output::table([titles].into_iter().chain(workloads.iter().flat_map(|it| rows_of(it))));
    }
    for entry in each(&reply["unidentified"]) {
        text += &format!("unidentified: {}\n", visible(&unidentified_line(entry)));
    }
    if let Some(prefix) = reply["cgroup_prefix"].as_str() {
        text += &format!("cgroups: {}\n", visible(&prefix_line(prefix)));
    }
    let rules = || workloads.iter().flat_map(|workload| each(&workload["rules"]));
    let count = |result: &str| rules().filter(|rule| rule["result"] == result).count();
    let [proved, failed, empty] = ["proved", "failed", "no_file"].map(count);
    let others = ["marked", "partial"].into_iter().filter(|it| count(it) > 0);
    let others: String = others.map(|it| format!(", {} {it}", count(it))).collect();
    let good = workloads.iter().filter(|workload| workload["ok"] == true).count();
    text + &format!(
        "Workloads: {good} of {} passed. Rules: {proved} proved, {failed} failed, {empty} with no file{others}.\n",
        workloads.len()
    )
}
