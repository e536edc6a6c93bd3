//! Judges what has already happened: execs of new programs, refused changes, and the observer's opens.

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
use sensor_kernel::procfs::Proc;
use sensor_policy::{Judgement, Mode, Verdict};

use super::{
    drift::{NewProgram, new_program},
    learning::Learner,
};
use crate::{
    enforcement::{
        changes::WatchedFiles,
        coverage::Disk,
        inbox::{Exec, ObservedOpen},
        locks::Locks,
        programs::{Executable, Requester},
        provenance::Reading,
        verdicts::{Attempt, OtherRules, RuleCounts, Seen},
    },
    reporting::incident::{Actor, Finding, Operation},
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
        let workload = coverage.workload();
        let rules = coverage.guard.rules.load();
        if rules.plan.drift().is_empty() {
            return;
        }
        let Some(NewProgram { path, is_loaded }) =
            new_program(&coverage.tree.root, &coverage.guard.provenance, &record.program)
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
            process: Proc(record.header.parent),
            user: &|| Some(record.header.euid),
            now: &|| self.files.now.since_boot,
            reading: if is_runtime { Reading::Forbidden } else { Reading::Allowed },
        };
        let shown = path.clone().unwrap_or_else(|| record.program.path());
        let decide = |mode| rules.decide_exec(mode, path.as_deref(), requester).accept();
        if rules.plan.mode == Mode::Discover {
            if let Some(Judgement { verdict: Verdict::Deny, rule }) =
                decide(Mode::Protect).map(|it| it.judgement)
            {
                let why = format!(
                    "the container did not start with it, and `block_drift` learns nothing; it was run by {}",
                    sensor_text::text::path(&program.path())
                );
                learner.note_unlearned(self.files, rule, &shown, &why);
            }
            return;
        }
        let Some(attempt) = decide(rules.plan.mode) else { return };
        let is_program_new = attempt.is_program_new && !is_runtime;
        let attempt = Attempt { path: &shown, is_program_new, ..attempt };
        let Some(finding) = self.record(attempt, Seen::Afterwards) else { return };
        let way = match &path {
            _ if is_loaded => Some("it was run through the loader"),
            Some(path) if path.as_os_str().as_bytes().starts_with(b"/memfd:") => {
                Some("it was run from a memfd")
            }
            _ => {
                (rules.plan.mode == Mode::Protect).then_some("its exec did not wait for the sensor")
            }
        };
        let own = (!is_runtime).then(|| Arc::clone(workload));
        (self.files.report)(Finding {
            actor: caller.clone().map(|process| Actor { process, workload: own }),
            reason: way.map(str::to_owned),
            ..finding
        });
    }

    pub fn take_open(&self, open: ObservedOpen, learner: &mut Learner) {
        let ObservedOpen { actor, names, path, access, mode, at } = open;
        let rules = self.files.guard().rules.load();
        let now = || self.files.now.since_boot;
        let requester = Requester::of(&actor.process, &now, Reading::Allowed);
        if mode == Mode::Discover {
            for ruling in rules.taught_by(&names, requester, access) {
                learner.learn(self.files, ruling.rules(), &actor.process);
            }
        } else if let Some(decision) = rules.decide(mode, &names, requester, || access).accept()
            && let Some(finding) = self.record(decision.attempt, Seen::Again)
        {
            (self.files.report)(Finding { actor: Some(actor), at, ..finding.opened_as(path) });
        }
    }

    fn record(&self, attempt: Attempt<'_>, seen: Seen) -> Option<Finding> {
        let workload = self.files.workload();
        self.rule_counts.record(workload, attempt, seen, || self.files.now.wall)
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
        let mode = self.files.plan().mode;
        let rules: Vec<_> = self.locks.rules(refusal.rules).cloned().collect();
        let Some(rule) = rules.iter().min_by_key(|rule| rule.layer()) else { return };
        let verdict = if refusal.denied != 0 { Verdict::Deny } else { Verdict::Violate };
        if verdict == Verdict::Violate && mode == Mode::Discover {
            if let Some(actor) = &actor {
                learner.learn(self.files, &rules, &actor.process);
            }
            return;
        }
        let (path, directory) = self.subject_of(refusal, actor.as_ref());
        let is_new = |actor: &Actor| {
            !Executable::known(&self.files.executables, &actor.process.program).is_original()
        };
        let attempt = Attempt {
            judgement: Judgement { verdict, rule },
            other_rules: OtherRules::among(
                rules.iter().map(|rule| Judgement { verdict, rule }),
                Judgement { verdict, rule },
            ),
            mode,
            operation: Some(operation_of(refusal)),
            path: &path,
            is_program_new: actor.as_ref().is_some_and(is_new),
        };
        if let Some(finding) = self.record(attempt, Seen::Waiting) {
            (self.files.report)(Finding { actor, directory, ..finding });
        }
    }
}
