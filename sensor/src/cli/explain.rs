//! `fanward explain`.

use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, builder::BoolishValueParser};
use sensor_policy::ProcessOrigin;
use sensor_text::keyword::Keyword as _;
use serde_json::{Value, json};

use super::{
    client::Client,
    output::{self, Json, cell, each},
};

#[derive(Args)]
pub struct Explain {
    /// A running container's name or id
    workload: String,
    /// The file, as the container sees it
    path: String,
    /// The program's path in the container, or its name. For a script, give its interpreter
    application: String,
    /// The program's arguments, after `--`
    #[arg(last = true)]
    args: Vec<String>,
    /// How the process has come into the container: exec or entrypoint
    #[arg(long, env = "FANWARD_ORIGIN", default_value = "exec", value_parser = ProcessOrigin::from_word)]
    origin: ProcessOrigin,
    /// Its effective user in the container
    #[arg(long, env = "FANWARD_UID", default_value_t = 0)]
    uid: u32,
    /// Ask about an open for writing, not for reading
    #[arg(long, env = "FANWARD_WRITE", value_parser = BoolishValueParser::new())]
    write: bool,
    /// Ask whether the program may execute the file
    #[arg(long, env = "FANWARD_EXEC", value_parser = BoolishValueParser::new(), conflicts_with = "write")]
    exec: bool,
    #[command(flatten)]
    output: Json,
    #[command(flatten)]
    sensor: Client,
}

impl Explain {
    pub fn execute(self) -> Result<ExitCode> {
        let Self { workload, path, application, args, origin, uid, write, exec, output, sensor } =
            self;
        let access = if exec {
            "exec"
        } else if write {
            "write"
        } else {
            "read"
        };
        let question = json!({"workload": workload, "path": path, "application": application, "access": access, "args": args, "origin": origin.word(), "uid": uid});
        let answer = sensor.send("POST", "/v1/explain", &question)?;
        let field = |key| answer.get(key).unwrap_or(&Value::Null);
        let allowed = field("allowed") == true;
        let rule = field("rule");
        if output.json {
            output::print_json(&answer)?;
        } else {
            let mut rows = vec![
                [if allowed { "allowed" } else { "denied" }.to_owned(), cell(field("reason"))],
                ["mode".to_owned(), cell(field("mode"))],
                ["program".to_owned(), cell(field("executable"))],
            ];
            if let Some(number) = rule["number"].as_u64() {
                let depth = if rule["recursive"] == true { ", recursive" } else { "" };
                let facts = [
                    ("file", cell(field("file_path"))),
                    ("rule", format!("{number} (fan_info={number:X})")),
                    ("group", rule["group"].as_str().unwrap_or("predefined").to_owned()),
                    ("filter", cell(&rule["filter"]) + depth),
                    ("behavior", cell(&rule["behavior"])),
                    ("applications", cell(&rule["applications"])),
                ];
                rows.extend(facts.map(|(name, value)| [name.to_owned(), value]));
                rows.extend(each(&rule["callers"]).map(|it| ["caller".to_owned(), cell(it)]));
            }
            output::print(&output::table(rows))?;
        }
        Ok(if allowed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}
