//! `fanward mode`.

use std::process::ExitCode;

use anyhow::Result;
use clap::Args;
use sensor_policy::{Mode, SERVICE_PREFIX};
use sensor_text::{
    keyword::Keyword as _,
    text::{json_line, visible},
};
use serde_json::{Value, json};

use super::{
    client::{Client, encoded},
    output::print,
};
use crate::enforcement::learning::UnlearnedUse;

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

fn warn_of_unlearned(sensor: &Client, group: &str) -> Result<()> {
    let members = sensor.list::<Value>(
        &format!("/v1/workload?brief&f_groups=eq,{}", encoded(group)),
        "workloads",
    )?;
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
    Ok(())
}

impl SetMode {
    pub fn execute(self) -> Result<ExitCode> {
        let path = |group: &str| format!("/v1/group/{}", encoded(group));
        let is_whole =
            self.group.starts_with(SERVICE_PREFIX) || self.sensor.get(&path(&self.group)).is_ok();
        let group = if is_whole { self.group } else { format!("{SERVICE_PREFIX}{}", self.group) };
        let mode = self.mode.title();
        // What Discover has just seen must be in force first. The way back from Protect waits for nothing.
        if self.mode == Mode::Protect {
            self.sensor.flush()?;
        }
        self.sensor.send("PATCH", &path(&group), &json!({"config": {"profile_mode": mode}}))?;
        print(&format!("{group} is set to {mode}\n"))?;
        for member in self.sensor.list::<Value>(
            &format!("/v1/workload?f_groups=eq,{}&f_profile_mode=neq,{mode}", encoded(&group)),
            "workloads",
        )? {
            let [name, mode] = ["name", "profile_mode"]
                .map(|key| json_line(&member.get(key)).trim_end().to_owned());
            eprintln!("warning: {name} is in {mode}, by another of its groups or by its namespace");
        }
        if self.mode == Mode::Protect {
            warn_of_unlearned(&self.sensor, &group)?;
        }
        Ok(ExitCode::SUCCESS)
    }
}
