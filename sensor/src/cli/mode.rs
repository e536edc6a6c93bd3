//! `fanward mode`.

use std::process::ExitCode;

use anyhow::Result;
use clap::Args;
use serde_json::{Value, json};

use super::{
    client::{Client, encoded},
    output::print,
};
use crate::{
    policy::{Keyword as _, Mode, SERVICE_PREFIX},
    text::json_line,
};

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

impl SetMode {
    pub fn execute(self) -> Result<ExitCode> {
        let path = |group: &str| format!("/v1/group/{}", encoded(group));
        let is_whole =
            self.group.starts_with(SERVICE_PREFIX) || self.sensor.get(&path(&self.group)).is_ok();
        let group = if is_whole { self.group } else { format!("{SERVICE_PREFIX}{}", self.group) };
        let mode = self.mode.title();
        self.sensor.send("PATCH", &path(&group), &json!({"config": {"profile_mode": mode}}))?;
        print(&format!("{group} is set to {mode}\n"))?;
        for member in self.sensor.list::<Value>(
            &format!("/v1/workload?f_groups=eq,{}&f_profile_mode=neq,{mode}", encoded(&group)),
            "workloads",
        )? {
            let [name, mode] =
                ["name", "profile_mode"].map(|key| json_line(&member[key]).trim_end().to_owned());
            eprintln!("warning: {name} is in {mode}, by another of its groups or by its namespace");
        }
        Ok(ExitCode::SUCCESS)
    }
}
