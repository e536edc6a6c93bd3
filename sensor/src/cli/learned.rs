//! `fanward learned`.

use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use sensor_policy::{Approval, CallerSpec, SERVICE_PREFIX};
use sensor_text::text::visible;
use serde_json::{Value, json};

use super::{
    client::{Client, encoded},
    output::{self, Json, print},
};
use crate::serving::api::LearnedView;

#[derive(Args)]
pub struct Learned {
    #[command(subcommand)]
    action: Option<Action>,
    /// Only the entries of this service, such as nv.web.shop; `nv.` may be left out
    #[arg(long)]
    service: Option<String>,
    /// Only the entries that wait for approval
    #[arg(long)]
    waiting: bool,
    #[command(flatten)]
    output: Json,
    #[command(flatten)]
    sensor: Client,
}

#[derive(Subcommand)]
enum Action {
    /// Let entries count for the containers that are in Protect already, on every node
    Approve(Entries),
    /// Take entries away, on every node. A container in Discover may teach them again
    Forget(Entries),
}

#[derive(Args)]
struct Entries {
    /// As `fanward learned` shows them
    #[arg(required = true, value_name = "ID")]
    ids: Vec<String>,
    #[command(flatten)]
    sensor: Client,
}

/// The program with its arguments.
fn command(caller: &CallerSpec) -> String {
    let words = [&caller.application].into_iter().chain(caller.args.iter().flatten());
    Vec::from_iter(words.map(String::as_str)).join(" ")
}

/// One line for people.
pub fn describe(entry: &LearnedView) -> String {
    let LearnedView { id, service_group, rule_filter, caller, .. } = entry;
    let origin =
        caller.origin.as_ref().map_or("any origin".to_owned(), |it| format!("origin {it}"));
    visible(&format!("{id}: {} ({origin}) for {rule_filter} in {service_group}", command(caller)))
}

fn row(entry: &LearnedView) -> Value {
    json!({
        "id": entry.id,
        "service": entry.service_group,
        "container": entry.caller.container,
        "rule": entry.rule_number,
        "filter": entry.rule_filter,
        "program": command(&entry.caller),
        "origin": entry.caller.origin.as_deref().unwrap_or("any"),
        "state": if entry.rule_number.is_some() { json!(entry.state) } else { json!("unused") },
        "at": entry.learned_at,
        "node": entry.host_name,
        "by": entry.workload_name,
    })
}

impl Entries {
    /// Nothing is changed if any id is unknown.
    fn change(&self, method: &str, action: &str, done: &str) -> Result<()> {
        let all: Vec<LearnedView> = self.sensor.list("/v1/learned", "learned")?;
        for id in &self.ids {
            let is_known = all.iter().any(|entry| entry.id == *id);
            ensure!(
                is_known,
                "no learned entry has the id {}; `fanward learned` lists them",
                visible(id)
            );
        }
        for entry in all.iter().filter(|entry| self.ids.contains(&entry.id)) {
            let path = format!("/v1/learned/{}{action}", encoded(&entry.id));
            self.sensor.send(method, &path, &json!({}))?;
            print(&format!("{done} {}\n", describe(entry)))?;
        }
        Ok(())
    }
}

impl Learned {
    pub fn execute(self) -> Result<ExitCode> {
        match &self.action {
            Some(Action::Approve(entries)) => entries.change("POST", "/approve", "approved")?,
            Some(Action::Forget(entries)) => entries.change("DELETE", "", "forgot")?,
            None => self.list()?,
        }
        Ok(ExitCode::SUCCESS)
    }

    fn list(&self) -> Result<()> {
        self.sensor.flush()?;
        let mut entries: Vec<LearnedView> = self.sensor.list("/v1/learned", "learned")?;
        if let Some(service) = &self.service {
            let name = service.strip_prefix(SERVICE_PREFIX).unwrap_or(service);
            // This fails for a service that does not exist.
            self.sensor.get(&format!("/v1/service/{}", encoded(name)))?;
            entries.retain(|entry| entry.service_group == format!("{SERVICE_PREFIX}{name}"));
        }
        entries.retain(|entry| !self.waiting || entry.state == Approval::Waiting);
        if self.output.json {
            return output::print_json(&json!({"learned": entries}));
        }
        let columns = [
            ("ID", "id"),
            ("SERVICE", "service"),
            ("CONTAINER", "container"),
            ("RULE", "rule"),
            ("FILTER", "filter"),
            ("PROGRAM", "program"),
            ("ORIGIN", "origin"),
            ("STATE", "state"),
            ("LEARNED", "at"),
            ("NODE", "node"),
            ("TAUGHT BY", "by"),
        ];
        print(&output::table_of(&columns, &Vec::from_iter(entries.iter().map(row))))
    }
}
