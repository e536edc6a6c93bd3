//! What a keeper can be asked about its workload. That changes nothing.

use std::{
    collections::HashMap,
    io::ErrorKind,
    os::fd::AsFd as _,
    path::{Path, PathBuf},
    sync::Arc,
};

use rustix::fs::FileType;
use sensor_common::Program;
use tokio::sync::oneshot;

use super::{
    Input, Keeper,
    proof::{self, Proof},
};
use crate::{
    kernel::{file, procfs::Proc},
    policy::{Access, Behavior, Mode, Rule, RuleNumber, Verdict},
    watch::{
        Guard,
        guard::{Decision, Names, Standing},
        marks::Wants,
    },
    workload,
};

pub struct Question {
    pub path: String,
    pub application: String,
    pub access: Access,
}

pub struct Answer {
    pub verdict: Verdict,
    pub reason: String,
    pub mode: Mode,
    pub executable: PathBuf,
    /// With the name that it knows the file by.
    pub rule: Option<(Arc<Rule>, Arc<Path>)>,
}

pub struct Marked {
    pub path: Arc<Path>,
    pub directory: bool,
    /// Its opens wait for the gate.
    pub gated: bool,
}

pub enum Query {
    Explain(Question, oneshot::Sender<Result<Answer, String>>),
    Marks(oneshot::Sender<Vec<Marked>>),
    FileCounts(oneshot::Sender<HashMap<RuleNumber, usize>>),
    Prove(Proc, oneshot::Sender<Vec<Proof>>),
}

/// Each answer fails to come if the keeper is busy, or there is none.
impl Guard {
    fn ask<T>(&self, query: impl FnOnce(oneshot::Sender<T>) -> Query) -> oneshot::Receiver<T> {
        let (reply, answer) = oneshot::channel();
        if self.inbox.is_served() {
            self.inbox.hint(Input::Query(Box::new(query(reply))));
        }
        answer
    }

    pub fn explain(&self, question: Question) -> oneshot::Receiver<Result<Answer, String>> {
        self.ask(|reply| Query::Explain(question, reply))
    }

    pub fn marked(&self) -> oneshot::Receiver<Vec<Marked>> {
        self.ask(Query::Marks)
    }

    pub fn file_counts(&self) -> oneshot::Receiver<HashMap<RuleNumber, usize>> {
        self.ask(Query::FileCounts)
    }

    /// `None` unless it is an armed container.
    pub fn prove(&self) -> Option<oneshot::Receiver<Vec<Proof>>> {
        let Standing::Proved(first) = self.standing() else { return None };
        Some(self.ask(|reply| Query::Prove(first, reply)))
    }
}

impl Keeper {
    pub(super) fn answer(&self, query: Query) {
        match query {
            Query::Explain(question, reply) => drop(reply.send(self.explain(&question))),
            Query::FileCounts(reply) => drop(reply.send(proof::count_files(&self.coverage))),
            Query::Prove(first, reply) => drop(reply.send(proof::prove(&self.coverage, first))),
            Query::Marks(reply) => {
                let marked = self.coverage.nodes.values().flat_map(|node| {
                    let (directory, gated) =
                        (node.is_directory(), node.wants.contains(Wants::GATE));
                    node.paths.iter().map(move |path| Marked {
                        path: Arc::clone(path),
                        directory,
                        gated,
                    })
                });
                drop(reply.send(marked.collect()));
            }
        }
    }

    /// The record that eBPF would make of an exec of `application`, and the file that it leads to.
    fn program(&self, application: &str) -> Result<(Program, PathBuf), String> {
        let found = self.executables.candidates(application).find_map(|path| {
            let fd = self.coverage.root.resolve(&path).ok()?;
            let file =
                file::attributes(fd.as_fd()).ok().filter(|it| it.kind == FileType::RegularFile)?;
            Some((file::opened_path(fd.as_fd(), &file)?, file))
        });
        let (path, file) = found.ok_or_else(|| {
            format!("the container has no program `{}`", application.escape_debug())
        })?;
        let mut program = workload::program_of(&file, &path);
        let called = application.rsplit('/').next().unwrap_or_default();
        program.args.iter_mut().zip(called.bytes()).for_each(|(to, from)| *to = from);
        program.args_len = program.args.len().min(called.len() + 1) as u16;
        Ok((program, path))
    }

    /// A file that is not there has the names that it would get.
    fn names(&self, path: &Path) -> Result<Names, String> {
        let (root, guard, plan) = (&self.coverage.root, &self.coverage.guard, &self.coverage.plan);
        let real = |above: &Path| Some(root.real_path(above)?.join(path.strip_prefix(above).ok()?));
        match root.resolve(path) {
            Ok(fd) if file::FileSystem::of(fd.as_fd()).is_ok_and(|it| it.is_virtual()) => {
                Ok(Names::new())
            }
            Ok(fd) => (guard.sight(plan, fd.as_fd()).map(|seen| seen.names)).ok_or_else(|| {
                format!("{} is not a regular file, and only those are guarded", path.display())
            }),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let real = path.ancestors().find_map(real).unwrap_or_else(|| path.to_owned());
                Ok(self.coverage.aliases.bindings(plan, &real).into_iter().map(Arc::from).collect())
            }
            Err(error) => Err(format!("cannot look {} up: {error}", path.display())),
        }
    }

    fn explain(&self, Question { path, application, access }: &Question) -> Result<Answer, String> {
        if !path.starts_with('/') {
            return Err(format!("`{}` is not an absolute path", path.escape_debug()));
        }
        let (names, (program, executable)) =
            (self.names(path.as_ref())?, self.program(application)?);
        let rules = self.coverage.guard.rules.load();
        let decision = rules.decide(&names, &program, || *access);
        Ok(Answer {
            verdict: decision.as_ref().map_or(Verdict::Allow, |it| it.judgement.verdict),
            reason: decision
                .as_ref()
                .map_or("no rule covers this file".to_owned(), |it| self.reason(it, &program)),
            mode: rules.plan.mode,
            executable,
            rule: decision.map(|it| (Arc::clone(it.judgement.rule), Arc::clone(it.name))),
        })
    }

    fn reason(
        &self,
        Decision { judgement, ruling, .. }: &Decision<'_>,
        program: &Program,
    ) -> String {
        let (rule, plan) = (judgement.rule, &self.coverage.plan);
        let number = rule.number;
        let unlisted = if self.executables.is_original(program) {
            format!("rule {number} does not list this program")
        } else {
            format!(
                "this program has changed since the container started, so rule {number} cannot list it"
            )
        };
        let listed = ruling.applications().find(|entry| self.executables.is(program, entry));
        match (judgement.verdict, listed.filter(|_| rule.behavior.blocks())) {
            (Verdict::Allow, Some(entry)) => {
                match ruling.rules().iter().find(|rule| rule.applications.contains(entry)) {
                    Some(lister) => format!("rule {} lists {entry}", lister.number),
                    None => format!("rule {number} allows {entry} in {}", plan.own_group),
                }
            }
            (Verdict::Allow, None) if rule.behavior == Behavior::BlockWrite => {
                format!("rule {number} blocks only writes")
            }
            (Verdict::Allow, None) => format!("rule {number} only reports changes"),
            (Verdict::Learn, _) => format!("{unlisted}, and Discover denies nothing"),
            (Verdict::Violate, _) => {
                format!("{unlisted}, which Monitor reports and Protect would deny")
            }
            (Verdict::Deny, _) => format!("{unlisted}, and the container is in Protect"),
        }
    }
}
