//! Reports what eBPF has seen of new programs and of refused changes.

use std::{
    ffi::{CStr, OsStr},
    os::unix::ffi::OsStrExt as _,
    path::{Path, PathBuf},
    sync::Arc,
};

use sensor_common::{
    ProcessRecord, flag,
    locks::{Refusal, operation},
};
use sensor_policy::{Mode, Verdict};

use super::{
    drift::{NewProgram, new_program},
    learning::Learner,
};
use crate::{
    enforcement::{
        changes::WatchedFiles,
        coverage::Disk,
        inbox::{Doubted, Exec},
        locks::Locks,
        programs::Requester,
        verdicts::{Decision, RuleCounts},
    },
    reporting::incident::{Actor, Finding, Kind, Operation},
    workload::{ProgramExt as _, Start},
};

pub struct Violations<'a> {
    pub files: &'a WatchedFiles<Disk>,
    pub locks: &'a Locks,
    pub rule_counts: &'a RuleCounts,
}

fn operation_of(refusal: &Refusal) -> Operation {
    match refusal.operation & !operation::MOVE_DIRECTORY {
        operation::CREATE => Operation::Create,
        operation::DELETE => Operation::Delete,
        operation::RENAME => Operation::Rename,
        operation::LINK => Operation::Link,
        operation::WRITE => Operation::Write,
        operation::EXEC => Operation::Exec,
        _ => Operation::Attribute,
    }
}

impl Violations<'_> {
    /// The incident names the process that has called exec, as that of a denial does.
    pub fn take_exec(&self, Exec { record, caller }: &Exec, learner: &Learner) {
        let coverage = &self.files.coverage;
        let workload = &coverage.guard.workload;
        let rules = coverage.guard.rules.load();
        if rules.plan.drift().is_empty() {
            return;
        }
        let Some(NewProgram { path, is_loaded }) =
            new_program(&coverage.tree, &rules, &record.program)
        else {
            return;
        };
        let [_, denies_loaded] = self.locks.denied_execs();
        if is_loaded && denies_loaded && record.program.file_name().starts_with(b"ld-") {
            return;
        }
        let is_runtime = record.program.flags & flag::ENTERED != 0
            && record.program.entry_pid == record.header.pid;
        let mut program =
            caller.as_ref().map_or(bytemuck::Zeroable::zeroed(), |caller| *caller.program);
        if is_runtime {
            program = Start::entering(&ProcessRecord { program, ..*record });
        }
        let requester = Requester {
            program: &program,
            user: &|| Some(record.header.euid),
            now: &|| self.files.now.since_boot,
        };
        if !is_runtime {
            rules.compare(&program, record.header.parent);
        }
        if rules.plan.mode == Mode::Discover {
            let later = rules.decide_drift_in(Mode::Protect, path.as_deref(), requester);
            if let Some(denial) = later.filter(|it| it.verdict == Verdict::Deny) {
                let path = path.unwrap_or_else(|| record.program.path());
                let why = format!(
                    "the container did not start with it, and `block_drift` learns nothing; it was run by {}",
                    sensor_text::text::path(&program.path())
                );
                learner.note_unlearned(self.files, denial.rule, &path, &why);
            }
            return;
        }
        let Some(judgement) = rules.decide_drift(path.as_deref(), requester) else { return };
        // In Protect the gate has counted it.
        if rules.plan.mode != Mode::Protect {
            self.rule_counts.count_allowed(judgement.rule);
        }
        if judgement.verdict == Verdict::Allow {
            return;
        }
        self.rule_counts.count_violation(judgement.rule);
        let way = match &path {
            _ if is_loaded => Some("it was run through the loader"),
            Some(path) if path.as_os_str().as_bytes().starts_with(b"/memfd:") => {
                Some("it was run from a memfd")
            }
            _ => {
                (rules.plan.mode == Mode::Protect).then_some("its exec did not wait for the sensor")
            }
        };
        let path = path.unwrap_or_else(|| record.program.path());
        let own = (!is_runtime).then(|| Arc::clone(workload));
        (self.files.report)(Finding {
            is_program_new: !is_runtime && rules.is_new(&program),
            actor: caller.clone().map(|process| Actor { process, workload: own }),
            reason: way.map(str::to_owned),
            ..Finding::under(
                workload,
                &rules.plan,
                judgement.rule,
                Kind::Violated(Operation::Exec),
                path,
                self.files.now.wall,
            )
        });
    }

    pub fn take_doubted(&self, Doubted { finding, names, access }: Doubted, learner: &mut Learner) {
        let Some(Actor { process, .. }) = &finding.actor else { return };
        let rules = self.files.coverage.guard.rules.load();
        rules.compare(&process.program, process.pid);
        let requester = Requester {
            program: &process.program,
            user: &|| Some(process.users().1),
            now: &|| self.files.now.since_boot,
        };
        if finding.mode == Mode::Discover {
            let decisions = rules.decisions(&names, requester, || access);
            for decision in decisions.filter(|it| it.judgement.verdict == Verdict::Learn) {
                learner.learn(self.files, decision.ruling.rules(), process);
            }
        } else if let Some(Decision { judgement, .. }) = rules.decide(&names, requester, || access)
            && judgement.verdict != Verdict::Allow
        {
            self.rule_counts.count_violation(judgement.rule);
            (self.files.report)(Finding {
                is_program_new: rules.is_new(&process.program),
                ..finding
            });
        }
    }

    /// The name that the rules know the file by, and whether it is a directory.
    fn subject_of(&self, refusal: &Refusal, actor: Option<&Actor>) -> (PathBuf, bool) {
        let coverage = &self.files.coverage;
        let name = OsStr::from_bytes(
            CStr::from_bytes_until_nul(&refusal.name).unwrap_or_default().to_bytes(),
        );
        if refusal.operation == operation::EXEC {
            let program = actor.map(|actor| &actor.process.program);
            let loaded = program.and_then(|it| {
                it.arguments().skip(1).find_map(|argument| {
                    it.absolute(argument.strip_suffix(&[0])?)
                        .filter(|path| path.file_name() == Some(name))
                })
            });
            return (loaded.unwrap_or_else(|| Path::new("/").join(name)), false);
        }
        let Some(node) = self.locks.id_of(refusal.file).and_then(|id| coverage.index.get(id))
        else {
            return (name.into(), false);
        };
        let real = node.paths.first().map_or(Path::new(""), |path| path);
        if name.is_empty() {
            let known = node.bindings.first().map_or(real, |binding| &binding.name.path);
            return (known.to_owned(), node.is_directory());
        }
        let real: Arc<Path> = real.join(name).into();
        let known =
            coverage.needs.bindings_at(&real).into_iter().next().map_or(real, |it| it.name.path);
        (known.to_path_buf(), false)
    }

    pub fn take_refusal(&self, refusal: &Refusal, actor: Option<Actor>, learner: &mut Learner) {
        let coverage = &self.files.coverage;
        let plan = &coverage.needs.plan;
        let rules: Vec<_> = self.locks.rules(refusal.rules).cloned().collect();
        let Some(rule) = rules.iter().min_by_key(|rule| rule.layer()) else { return };
        let kind = if refusal.denied != 0 {
            self.rule_counts.count_denied(rule);
            Kind::DeniedTo(operation_of(refusal))
        } else if plan.mode == Mode::Discover {
            return actor
                .iter()
                .for_each(|actor| learner.learn(self.files, &rules, &actor.process));
        } else {
            self.rule_counts.count_allowed(rule);
            self.rule_counts.count_violation(rule);
            Kind::Violated(operation_of(refusal))
        };
        let (path, directory) = self.subject_of(refusal, actor.as_ref());
        (self.files.report)(Finding {
            is_program_new: actor
                .as_ref()
                .is_some_and(|it| !self.files.executables.is_original(&it.process.program)),
            actor,
            directory,
            ..Finding::under(&coverage.guard.workload, plan, rule, kind, path, self.files.now.wall)
        });
    }
}
