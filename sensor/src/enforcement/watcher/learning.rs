//! Turns the programs that Discover has seen open a file into entries for the policy.

use std::{collections::HashSet, path::Path, sync::Arc};

use sensor_common::Program;
use sensor_policy::{
    Approval, Caller, Learn, LearnedEntry, MAX_PER_RULE, Rule, RuleNumber, Ruling, Teaching, Topic,
};
use sensor_text::text;

use super::handles::Handles;
use crate::{
    enforcement::{
        changes::WatchedFiles,
        coverage::Disk,
        learning::{Outbox, Protected, Unlearned, UnlearnedUse},
        programs::Executable,
    },
    workload::{ExecutableId, Process, ProgramExt as _, Workload},
};

const MAX_SENT: usize = 4096;

pub struct Learner {
    outbox: Outbox,
    unlearned: Arc<Unlearned>,
    protected: Arc<Protected>,
    /// The rules and entries that were sent or refused, and are not in the plan yet.
    sent: HashSet<(RuleNumber, ExecutableId, Vec<u8>)>,
}

/// The entry that a rule learns for a program, or why there is none.
fn entry_for(
    files: &WatchedFiles<Disk>,
    rule: &Rule,
    program: &Program,
    executable: &Executable<'_>,
) -> Result<Caller, &'static str> {
    let root = files.root();
    let plan = files.plan();
    let ruling = plan.rulings().iter().find(|it| it.rules().iter().any(|it| it.id() == rule.id()));
    let learned = ruling.map_or(0, Ruling::learned_count);
    let application = executable.application(root);
    let application =
        application.ok_or("the executable is not one that the container started with");
    match rule.learns() {
        Learn::Nothing => Err("the rule has `learn: nothing`"),
        _ if learned >= MAX_PER_RULE => Err("the rule has learned as many entries as it may"),
        Learn::Applications => application.map(Caller::from),
        Learn::Callers => files.executables.callers.caller_for(root, application?, program),
    }
}

impl Learner {
    pub fn new(handles: &Handles) -> Self {
        Self {
            outbox: handles.outbox.clone(),
            unlearned: Arc::clone(&handles.unlearned),
            protected: Arc::clone(&handles.protected),
            sent: HashSet::new(),
        }
    }

    fn send(&self, workload: &Workload, rule: &Rule, caller: Caller) {
        let subject = &workload.subject;
        let service = subject.service_group();
        let container = subject.name_in_pod();
        let name = container.unwrap_or(&subject.name);
        let teaching = Teaching {
            state: self.protected.since(&service).map_or(Approval::Learned, |_| Approval::Waiting),
            at: jiff::Timestamp::now(),
            node: subject.node.clone(),
            workload: workload.pod.as_ref().map_or(name.to_owned(), |pod| format!("{pod}/{name}")),
            workload_id: workload.id.clone(),
        };
        let entry = LearnedEntry {
            topic: Topic::new(&service, rule),
            caller: Caller { container: container.map(str::to_owned), ..caller },
            teaching: Some(teaching),
        };
        self.outbox.add(entry, &subject.namespace);
    }

    pub fn note_new_plan(&mut self) {
        self.sent.clear();
    }

    pub fn note_unlearned(
        &self,
        files: &WatchedFiles<Disk>,
        rule: &Rule,
        program: &Path,
        why: &str,
    ) {
        let unlearned = UnlearnedUse {
            service_group: files.plan().own_group.clone(),
            rule_number: rule.number.get(),
            rule_filter: rule.filter.to_string(),
            program: text::path(program),
            reason: why.to_owned(),
            last_seen: jiff::Timestamp::now().as_second(),
        };
        if self.unlearned.add(unlearned) {
            let workload = files.workload().label();
            tracing::warn!(workload, path = ?program, rule = rule.number.get(), "not learned: {}", text::visible(why));
        }
    }

    pub fn learn(&mut self, files: &WatchedFiles<Disk>, rules: &[Arc<Rule>], process: &Process) {
        let workload = files.workload();
        let program = &process.program;
        let executable = Executable::read(&files.executables, program, process.pid);
        for rule in rules {
            let variety = match rule.learns() {
                Learn::Callers => {
                    let origin = workload.start.origin_of(program);
                    let arguments = Vec::from_iter(program.arguments()).concat();
                    [format!("{origin:?} {:?} ", program.directory()).into_bytes(), arguments]
                        .concat()
                }
                _ => program.applet().unwrap_or_default().to_vec(),
            };
            // Arguments may be new each time, so this must not fill up for good.
            if self.sent.len() >= MAX_SENT {
                self.sent.clear();
            }
            if !self.sent.insert((rule.number, program.executable_id(), variety)) {
                continue;
            }
            match entry_for(files, rule, program, &executable) {
                Ok(caller) => self.send(workload, rule, caller),
                Err(why) if rule.behavior.blocks() => {
                    self.note_unlearned(files, rule, &program.path(), why)
                }
                Err(_) => {}
            }
        }
    }
}
