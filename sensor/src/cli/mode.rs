//! `fanward mode`.

use std::{collections::BTreeSet, process::ExitCode};

use anyhow::{Result, bail};
use clap::Args;
use sensor_policy::{Approval, Mode, ProcessOrigin, SERVICE_PREFIX};
use sensor_text::{
    keyword::{Keyword as _, nearest},
    text::{json_line, visible},
};
use serde_json::{Value, json};

use super::{
    client::{Client, encoded},
    learned::describe,
    output::{cell, print},
};
use crate::{enforcement::learning::UnlearnedUse, serving::api::LearnedView};

/// Fewer digits of an id than this are more likely meant as a name.
const SHORTEST_ID: usize = 6;

#[derive(Args)]
pub struct SetMode {
    /// A group, such as nv.web.shop; `nv.` may be left out
    group: String,
    /// discover, monitor or protect
    #[arg(value_parser = Mode::from_word)]
    mode: Mode,
    #[command(flatten)]
    sensor: Client,
}

/// Says what the promoted services still may not do, and what exec sessions have taught them.
fn show_promotion(sensor: &Client, group: &str, members: &[Value]) -> Result<()> {
    let is_promoted =
        |service: &str| service == group || members.iter().any(|it| it["service_group"] == service);
    for UnlearnedUse { service_group, rule_number, rule_filter, program, reason, .. } in
        sensor.list("/v1/unlearned", "unlearned")?
    {
        if is_promoted(&service_group) {
            let text = format!(
                "in {service_group}, rule {rule_number} for {rule_filter} has not learned {program}, and denies it from now on: {reason}"
            );
            eprintln!("warning: {}", visible(&text));
        }
    }
    let mut learned: Vec<LearnedView> = sensor.list("/v1/learned", "learned")?;
    learned.retain(|entry| entry.rule_number.is_some() && is_promoted(&entry.service_group));
    let (waiting, in_force): (Vec<_>, Vec<_>) =
        learned.iter().partition(|entry| entry.state == Approval::Waiting);
    // An entry with no origin allows exec sessions too.
    let for_exec = in_force
        .into_iter()
        .filter(|entry| entry.caller.origin.as_deref() != Some(ProcessOrigin::Entrypoint.word()));
    for (entries, heading) in [
        (
            for_exec.collect(),
            "any exec session may use these learned entries; `fanward learned forget ID` takes one away",
        ),
        (
            waiting,
            "these entries were learned while their service was in Protect; `fanward learned approve ID` lets one count",
        ),
    ] {
        if !entries.is_empty() {
            eprintln!("warning: {heading}");
        }
        entries.into_iter().for_each(|entry| eprintln!("  {}", describe(entry)));
    }
    Ok(())
}

impl SetMode {
    /// A container has no mode of its own, and setting its service's would change other containers too.
    fn find_group(&self) -> Result<String> {
        let wanted = &self.group;
        let groups: Vec<Value> = self.sensor.list("/v1/group?brief", "groups")?;
        let names = Vec::from_iter(groups.iter().filter_map(|group| group["name"].as_str()));
        let service = format!("{SERVICE_PREFIX}{wanted}");
        if let Some(name) = [wanted, &service].into_iter().find(|it| names.contains(&it.as_str())) {
            return Ok(name.clone());
        }
        let is_meant = |it: &&Value| {
            let has_id = wanted.len() >= SHORTEST_ID && cell(&it["id"]).starts_with(wanted);
            it["name"] == *wanted || it["pod_name"] == *wanted || has_id
        };
        let workloads: Vec<Value> = self.sensor.list("/v1/workload", "workloads")?;
        let services = workloads.iter().filter(is_meant).map(|it| cell(&it["service_group"]));
        let commands = services.map(|it| format!("`fanward mode {it} {}`", self.mode.word()));
        let commands = Vec::from_iter(BTreeSet::from_iter(commands)).join(" or ");
        let shown = visible(wanted);
        if !commands.is_empty() {
            bail!(
                "{shown} is a container or a pod, and only groups have a mode; {commands} sets the mode of its whole service"
            );
        }
        match nearest(wanted, &names).or_else(|| nearest(&service, &names)) {
            Some(name) => bail!("there is no group {shown}; did you mean {}?", visible(name)),
            None => bail!("there is no group {shown}; `fanward groups` lists them"),
        }
    }

    pub fn execute(self) -> Result<ExitCode> {
        let group = self.find_group()?;
        let mode = self.mode.title();
        let is_promotion = self.mode == Mode::Protect;
        // What Discover has just seen must be in force first. The way back from Protect waits for nothing.
        if is_promotion {
            self.sensor.flush()?;
        }
        let path = format!("/v1/group/{}", encoded(&group));
        self.sensor.send("PATCH", &path, &json!({"config": {"profile_mode": mode}}))?;
        print(&format!("{group} is set to {mode}\n"))?;
        let members: Vec<Value> = self
            .sensor
            .list(&format!("/v1/workload?f_groups=eq,{}", encoded(&group)), "workloads")?;
        for member in members.iter().filter(|member| member["profile_mode"] != mode) {
            let [name, mode] = ["name", "profile_mode"]
                .map(|key| json_line(&member.get(key)).trim_end().to_owned());
            eprintln!("warning: {name} is in {mode}, by another of its groups or by its namespace");
        }
        if is_promotion {
            // The promotion may have approved entries.
            self.sensor.flush()?;
            show_promotion(&self.sensor, &group, &members)?;
        }
        Ok(ExitCode::SUCCESS)
    }
}
