//! `fanward suggest`. It prints a change and applies nothing.

use std::{
    collections::{BTreeSet, HashSet},
    fs::File,
    io::{self, IsTerminal as _, Read},
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::{Context as _, Result};
use clap::Args;
use sensor_policy::{Manifest, Policy, ProcessOrigin, ResourceId};
use sensor_text::{keyword::Keyword as _, text::visible};
use serde_json::{Value, json};

use super::{
    client::Client,
    incidents::Choice,
    kubernetes::print_resources,
    output::{self, Json},
};
use crate::{
    advice::suggest::{self, Denial, Entry, Suggestions, Writers},
    sources::control::files,
};

#[derive(Args)]
pub struct Suggest {
    /// Read the denials from an audit log or ausearch's output, not from the stored incidents; - is
    /// standard input
    #[arg(long, env = "FANWARD_AUDIT_LOG", value_name = "FILE", conflicts_with_all = ["workload", "since", "filter"])]
    audit_log: Option<PathBuf>,
    /// Only what came from the entrypoint, or only what came from exec sessions: entrypoint or exec
    #[arg(long, value_parser = ProcessOrigin::from_word, conflicts_with = "audit_log")]
    origin: Option<ProcessOrigin>,
    /// Look rules up in these files, not in the running sensor
    #[arg(long, value_name = "FILE|DIR", requires = "audit_log")]
    policy: Option<PathBuf>,
    /// Print the FilePolicy and ClusterFilePolicy resources with the change, for `kubectl apply -f -`
    #[arg(long)]
    kubernetes: bool,
    #[command(flatten)]
    choice: Choice,
    #[command(flatten)]
    output: Json,
    #[command(flatten)]
    sensor: Client,
}

impl Suggest {
    fn stored(&self, mut take: impl FnMut(Denial)) -> Result<Writers> {
        let mut writers = Writers::default();
        self.sensor.flush()?;
        self.choice.check_workload(&self.sensor)?;
        self.sensor.incidents(&self.choice.query(), usize::MAX, |incident| {
            if self.origin.is_none_or(|it| incident.proc_origin.as_deref() == Some(it.word())) {
                writers.add(&incident);
                Denial::all_of(incident).into_iter().for_each(&mut take);
            }
        })?;
        Ok(writers)
    }

    fn read_log(&self, path: &Path, suggestions: &mut Suggestions<'_>) -> Result<()> {
        let mut witnessed = HashSet::new();
        if self.policy.is_none() {
            self.stored(|denial| witnessed.extend([(denial.rule, denial.executable)]))?;
        }
        let log: Box<dyn Read> =
            if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
        sensor_kernel::audit_log::read(log, |event| suggestions.add_audited(event, &witnessed))
    }

    /// Each whole, and without what was learned, which has resources of its own.
    fn print_resources(&self, entries: &[Entry]) -> Result<()> {
        let policy = match &self.policy {
            Some(path) => files::load(path)?.policy,
            None => super::policy::of_sensor(&self.sensor, "?without_learned")?,
        };
        let groups = suggest::amended_groups(&policy, entries).map_err(anyhow::Error::msg)?;
        print_resources(&Vec::from_iter(groups.iter().filter_map(Manifest::of)), self.output.json)
    }

    pub fn execute(self) -> Result<ExitCode> {
        let (policy, groups): (Policy, Vec<Value>) = match &self.policy {
            Some(path) => (files::load(path)?.policy, Vec::new()),
            None => (
                super::policy::of_sensor(&self.sensor, "")?,
                self.sensor.list("/v1/group?brief", "groups")?,
            ),
        };
        let about = |group: &str| groups.iter().find(|it| it["name"] == group);
        let mut suggestions = Suggestions::new(&policy);
        match &self.audit_log {
            Some(path) => self
                .read_log(path, &mut suggestions)
                .with_context(|| format!("cannot use {}", path.display()))?,
            None => {
                let writers = self.stored(|denial| suggestions.add(denial))?;
                suggestions.add_writers(&policy, &writers);
            }
        }
        suggestions.notes().for_each(|note| eprintln!("note: {}", visible(&note)));
        // A file cannot amend the cluster's resources, and a resource cannot amend anything else.
        let is_resource = |entry: &Entry| match self.policy {
            Some(_) => self.kubernetes && ResourceId::of_group(entry.group()).is_some(),
            None => about(entry.group()).is_some_and(|it| it["resource"].is_string()),
        };
        let (entries, others): (Vec<_>, Vec<_>) =
            suggestions.entries().into_iter().partition(|it| is_resource(it) == self.kubernetes);
        for group in BTreeSet::from_iter(others.iter().map(Entry::group)) {
            let way = if self.kubernetes { "without" } else { "with" };
            eprintln!("note: for the group {}, run this {way} --kubernetes", visible(group));
        }
        if entries.is_empty() && others.is_empty() {
            eprintln!("note: there is nothing to allow");
        }
        // The document has them as comments, which only a terminal shows.
        if self.kubernetes || self.output.json || !io::stdout().is_terminal() {
            for entry in &entries {
                entry.warnings.iter().for_each(|it| {
                    eprintln!("warning: rule {}: {}", entry.allowance.rule, visible(it))
                });
            }
        }
        if self.kubernetes {
            self.print_resources(&entries)?;
        } else if self.output.json {
            let allow: Vec<_> = entries.iter().map(|entry| &entry.allowance).collect();
            output::print_json(&json!({"version": 1, "allow": allow}))?;
        } else {
            output::print(&suggest::document(&entries, |group| {
                about(group).is_some_and(|it| it["cfg_type"] != "ground")
            }))?;
        }
        Ok(ExitCode::SUCCESS)
    }
}
