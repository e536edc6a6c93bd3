//! Says what would become of an open, with the gate's own tables. It opens no file for that.

use std::{
    io::ErrorKind,
    os::fd::AsFd as _,
    path::{Path, PathBuf},
    sync::Arc,
};

use rustix::fs::FileType;
use sensor_common::Program;

use crate::{
    changes::WatchedFiles,
    coverage::{Coverage, Disk},
    guard::{Decision, ExplainError, Explanation, Names, Question},
    kernel::file,
    policy::{Behavior, Verdict},
    workload,
};

pub fn explain(
    files: &WatchedFiles<Disk>,
    question: &Question,
) -> Result<Explanation, ExplainError> {
    let Question { path, application, access } = question;
    if !path.starts_with('/') {
        return Err(ExplainError::RelativePath(path.clone()));
    }
    let names = names_at(&files.coverage, path.as_ref())?;
    let (program, executable) = program(files, application)?;
    let rules = files.coverage.guard.rules.load();
    let decision = rules.decide(&names, &program, || *access);
    Ok(Explanation {
        verdict: decision.as_ref().map_or(Verdict::Allow, |it| it.judgement.verdict),
        reason: decision
            .as_ref()
            .map_or("no rule covers this file".to_owned(), |it| reason(files, it, &program)),
        mode: rules.plan.mode,
        executable,
        rule: decision.map(|it| (Arc::clone(it.judgement.rule), Arc::clone(it.name))),
    })
}

/// The record that eBPF would make of an exec of `application`, and the file that it leads to.
fn program(
    files: &WatchedFiles<Disk>,
    application: &str,
) -> Result<(Program, PathBuf), ExplainError> {
    let found = files.executables.candidates(application).find_map(|path| {
        let fd = files.coverage.tree.root.resolve(&path).ok()?;
        let file =
            file::attributes(fd.as_fd()).ok().filter(|it| it.kind == FileType::RegularFile)?;
        Some((file::opened_path(fd.as_fd(), &file)?, file))
    });
    let (path, file) = found.ok_or_else(|| ExplainError::NoProgram(application.to_owned()))?;
    let mut program = workload::program_of(&file, &path);
    let called = application.rsplit('/').next().unwrap_or_default();
    program.args.iter_mut().zip(called.bytes()).for_each(|(to, from)| *to = from);
    program.args_len = program.args.len().min(called.len() + 1) as u16;
    Ok((program, path))
}

/// A file that is not there has the names that it would get.
fn names_at(coverage: &Coverage<Disk>, path: &Path) -> Result<Names, ExplainError> {
    let root = &coverage.tree.root;
    match root.resolve(path) {
        Ok(fd) if file::FileSystem::of(fd.as_fd()).is_ok_and(|it| it.is_virtual()) => {
            Ok(Names::new())
        }
        Ok(fd) => match coverage.guard.look_up(&coverage.needs.plan, fd.as_fd()) {
            Some(opened) => Ok(opened.names),
            None => Err(ExplainError::NotRegular(path.to_owned())),
        },
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let real =
                |above: &Path| Some(root.real_path(above)?.join(path.strip_prefix(above).ok()?));
            let real = path.ancestors().find_map(real).unwrap_or_else(|| path.to_owned());
            Ok(coverage.needs.bindings_at(&real.into()).into_iter().map(|it| it.name).collect())
        }
        Err(cause) => Err(ExplainError::LookUp { path: path.to_owned(), cause }),
    }
}

fn reason(files: &WatchedFiles<Disk>, decision: &Decision<'_>, program: &Program) -> String {
    let Decision { judgement, ruling, .. } = decision;
    let rule = judgement.rule;
    let plan = &files.coverage.needs.plan;
    let number = rule.number;
    let unlisted = if files.executables.is_original(program) {
        format!("rule {number} does not list this program")
    } else {
        format!(
            "this program has changed since the container started, so rule {number} cannot list it"
        )
    };
    let listed = ruling.applications().find(|entry| files.executables.is(program, entry));
    match (judgement.verdict, listed) {
        (Verdict::Allow, Some(entry)) if rule.behavior.blocks() => {
            match ruling.rules().iter().find(|rule| rule.applications.contains(entry)) {
                Some(lister) => format!("rule {} lists {entry}", lister.number),
                None => format!("rule {number} allows {entry} in {}", plan.own_group),
            }
        }
        (Verdict::Allow, _) if rule.behavior == Behavior::BlockWrite => {
            format!("rule {number} blocks only writes")
        }
        (Verdict::Allow, _) => format!("rule {number} only reports changes"),
        (Verdict::Learn, _) => format!("{unlisted}, and Discover denies nothing"),
        (Verdict::Violate, _) => {
            format!("{unlisted}, which Monitor reports and Protect would deny")
        }
        (Verdict::Deny, _) => format!("{unlisted}, and the container is in Protect"),
    }
}
