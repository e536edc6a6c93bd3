//! Turns the programs that Discover has seen open a file into entries for the policy.

use std::{collections::HashSet, sync::Arc};

use sensor_common::Program;
use tokio::sync::mpsc::UnboundedSender;

use crate::{
    changes::WatchedFiles,
    coverage::Disk,
    policy::{LearnedEntry, Rule, RuleNumber, Topic},
    workload::{ExecutableId, ProgramExt as _},
};

const MAX_SENT: usize = 4096;

pub struct Learner {
    entries: UnboundedSender<LearnedEntry>,
    /// The rules, executables and applets that were sent, and are not in the plan yet.
    sent: HashSet<(RuleNumber, ExecutableId, Vec<u8>)>,
}

impl Learner {
    pub fn new(entries: UnboundedSender<LearnedEntry>) -> Self {
        Self { entries, sent: HashSet::new() }
    }

    pub fn note_new_plan(&mut self) {
        self.sent.clear();
    }

    pub fn learn(&mut self, files: &WatchedFiles<Disk>, rules: &[Arc<Rule>], program: &Program) {
        let coverage = &files.coverage;
        let key = (
            rules[0].number,
            program.executable_id(),
            program.applet().unwrap_or_default().to_vec(),
        );
        if self.sent.len() >= MAX_SENT || !self.sent.insert(key) {
            return;
        }
        let Some(application) = files.executables.application_for(&coverage.tree.root, program)
        else {
            return tracing::info!(
                workload = coverage.guard.workload.label(),
                path = ?program.path(),
                "not learned: the executable is not one that the container started with"
            );
        };
        for rule in rules {
            let topic = Topic::new(&coverage.needs.plan.own_group, rule);
            let _ = self.entries.send(LearnedEntry { topic, application: application.clone() });
        }
    }
}
