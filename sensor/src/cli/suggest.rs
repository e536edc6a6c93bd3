//! `fanward suggest`. It prints a change and applies nothing.

use std::{
    collections::HashSet,
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context as _, Result};
use clap::Args;
use serde_json::{Value, json};

use super::{
    client::Client,
    incidents::Choice,
    output::{self, Json},
};
use crate::{
    control::files,
    policy::Policy,
    suggest::{self, Denial, Suggestions},
    text::visible,
};

#[derive(Args)]
pub struct Suggest {
    /// Read the denials from an audit log or ausearch's output, not from the stored incidents; - is
    /// standard input
    #[arg(long, env = "FANWARD_AUDIT_LOG", value_name = "FILE", conflicts_with_all = ["workload", "since", "filter"])]
    audit_log: Option<PathBuf>,
    /// Look rules up in these files, not in the running sensor
    #[arg(long, value_name = "FILE|DIR", requires = "audit_log")]
    policy: Option<PathBuf>,
    #[command(flatten)]
    choice: Choice,
    #[command(flatten)]
    output: Json,
    #[command(flatten)]
    sensor: Client,
}

impl Suggest {
    fn stored(&self, mut take: impl FnMut(Denial)) -> Result<()> {
        let query = format!("f_operation=open&{}", self.choice.query());
        self.sensor.incidents(&query, usize::MAX, |incident| {
            Denial::of(incident).into_iter().for_each(&mut take)
        })
    }

    fn read_log(&self, path: &Path, suggestions: &mut Suggestions<'_>) -> Result<()> {
        let mut witnessed = HashSet::new();
        if self.policy.is_none() {
            self.stored(|denial| witnessed.extend([(denial.rule, denial.executable)]))?;
        }
        let log: Box<dyn Read> =
            if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
        suggest::read_audit_log(log, |event| suggestions.add_audited(event, &witnessed))
    }

    pub fn execute(self) -> Result<ExitCode> {
        let (policy, over_api): (Policy, Vec<Value>) = match &self.policy {
            Some(path) => (files::load(path)?.policy, Vec::new()),
            None => (
                super::policy::of_sensor(&self.sensor)?,
                self.sensor.list("/v1/group?brief&f_cfg_type=neq,ground", "groups")?,
            ),
        };
        let mut suggestions = Suggestions::new(&policy);
        match &self.audit_log {
            Some(path) => self
                .read_log(path, &mut suggestions)
                .with_context(|| format!("cannot use {}", path.display()))?,
            None => self.stored(|denial| suggestions.add(denial))?,
        }
        suggestions.notes().for_each(|note| eprintln!("note: {}", visible(&note)));
        let entries = suggestions.entries();
        if entries.is_empty() {
            eprintln!("note: there is nothing to allow");
        }
        if self.output.json {
            let allow: Vec<_> = entries.iter().map(|entry| &entry.allowance).collect();
            output::print_json(&json!({"version": 1, "allow": allow}))?;
        } else {
            output::print(&suggest::document(&entries, |group| {
                over_api.iter().any(|it| it["name"] == group)
            }))?;
        }
        Ok(ExitCode::SUCCESS)
    }
}
