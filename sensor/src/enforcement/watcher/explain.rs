//! Says what would become of an open, with the gate's own tables. It opens no file for that.

use std::{
    io::ErrorKind,
    os::fd::AsFd as _,
    path::{Path, PathBuf},
    sync::Arc,
};

use rustix::fs::FileType;
use sensor_common::Program;
use sensor_kernel::{file, procfs::Proc};
use sensor_policy::{Access, Behavior, Judgement, Mode, ProcessOrigin, Verdict, candidates};

use super::drift;
use crate::{
    enforcement::{
        changes::WatchedFiles,
        coverage::{Coverage, Disk},
        inbox::{ExplainError, Explanation, Question},
        names::Names,
        programs::{Executable, Requester},
        provenance::Reading,
        verdicts::{Attempt, Decision},
    },
    workload,
};

pub fn explain(
    files: &WatchedFiles<Disk>,
    question: &Question,
) -> Result<Explanation, ExplainError> {
    let Question { path, access, uid, .. } = question;
    if !path.starts_with('/') {
        return Err(ExplainError::RelativePath(path.clone()));
    }
    let names = names_at(&files.coverage, path.as_ref())?;
    let (program, executable) = program(files, question)?;
    let rules = files.guard().rules.load();
    let user = || files.workload().start.users.outside(*uid);
    let requester = Requester {
        program: &program,
        process: Proc(0),
        user: &user,
        now: &|| files.now.since_boot,
        reading: Reading::Allowed,
    };
    let decision = rules.decide(rules.plan.mode, &names, requester, || *access).accept();
    if *access == Access::Exec
        && decision.as_ref().is_none_or(|it| it.attempt.judgement.verdict != Verdict::Deny)
    {
        let (real, is_new) =
            drift::look_at(files.root(), &files.guard().provenance, path.as_ref(), None);
        let drifted = rules.decide_exec(rules.plan.mode, Some(&real), requester).accept();
        let drifted = if is_new { drifted.map(|it| it.judgement) } else { None };
        let is_stricter = |it: &Judgement<'_>| {
            decision.as_ref().is_none_or(|open| open.attempt.judgement.verdict < it.verdict)
        };
        if let Some(Judgement { verdict, rule }) = drifted.filter(is_stricter) {
            let number = rule.number;
            let effect = match (verdict, rules.plan.mode) {
                (_, Mode::Discover) => format!("rule {number} does nothing in Discover"),
                (Verdict::Allow, _) => format!("rule {number} lets this program run it"),
                _ => format!("rule {number} does not let this program run it"),
            };
            let reason = format!("the container did not start with this file, and {effect}");
            let rule = Some((Arc::clone(rule), real.as_path().into()));
            return Ok(Explanation { verdict, reason, mode: rules.plan.mode, executable, rule });
        }
    }
    Ok(Explanation {
        verdict: decision.as_ref().map_or(Verdict::Allow, |it| it.attempt.judgement.verdict),
        reason: decision
            .as_ref()
            .map_or("no rule covers this file".to_owned(), |it| reason(files, it, requester)),
        mode: rules.plan.mode,
        executable,
        rule: decision.map(|it| (Arc::clone(it.attempt.judgement.rule), it.attempt.path.into())),
    })
}

/// The record that eBPF would make of an exec of `application`, and the file that it leads to.
fn program(
    files: &WatchedFiles<Disk>,
    Question { application, args, origin, .. }: &Question,
) -> Result<(Program, PathBuf), ExplainError> {
    let found = candidates(application).find_map(|path| {
        let fd = files.root().resolve(&path).ok()?;
        let file =
            file::attributes(fd.as_fd()).ok().filter(|it| it.kind == FileType::RegularFile)?;
        Some((file::opened_path(fd.as_fd(), &file)?, file))
    });
    let (path, file) = found.ok_or_else(|| ExplainError::NoProgram(application.to_owned()))?;
    let mut program = workload::program_of(&file, &path);
    let called = application.rsplit('/').next().unwrap_or_default();
    let words = [called].into_iter().chain(args.iter().map(String::as_str));
    let line: String = words.flat_map(|word| [word, "\0"]).collect();
    let start = &files.workload().start;
    workload::set_exec(&mut program, line.as_bytes(), start.directory.as_deref());
    let root = file::attributes(files.root().fd());
    program.root_mount = root.map_or(0, |root| root.mount as u32);
    program.entry_born = start.born;
    program.entry_pid = if *origin == ProcessOrigin::Entrypoint { start.pid } else { 0 };
    Ok((program, path))
}

/// A file that is not there has the names that it would get.
fn names_at(coverage: &Coverage<Disk>, path: &Path) -> Result<Names, ExplainError> {
    let root = &coverage.tree.root;
    match root.resolve(path) {
        Ok(fd) if file::FileSystem::of(fd.as_fd()).is_ok_and(|it| it.is_virtual()) => {
            Ok(Names::new())
        }
        Ok(fd) => match coverage.guard.look_up(coverage.plan(), fd.as_fd()) {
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

fn reason(files: &WatchedFiles<Disk>, decision: &Decision<'_>, requester: Requester<'_>) -> String {
    let executable = Executable::of(&files.executables, requester);
    let Decision { attempt: Attempt { judgement, .. }, ruling } = decision;
    let rule = judgement.rule;
    let plan = files.plan();
    let number = rule.number;
    let mut for_it = ruling.callers().iter().filter(|it| executable.is(&it.application));
    let near = for_it
        .find_map(|it| Some((it, files.executables.callers.mismatch(it, requester)?.reason())));
    let waiting = ruling.waiting().iter().find(|entry| executable.is_allowed_by(entry, requester));
    let unlisted = if let Some(entry) = waiting {
        format!(
            "rule {number} has learned {entry}, but that entry waits for `fanward learned approve`"
        )
    } else if let Some((entry, why)) = near {
        format!("rule {number} lists this program only as {entry}, but {why}")
    } else if executable.is_original() {
        format!("rule {number} does not list this program")
    } else {
        format!(
            "this program has changed since the container started, so rule {number} cannot list it"
        )
    };
    let listed = ruling.callers().iter().find(|entry| executable.is_allowed_by(entry, requester));
    match (judgement.verdict, listed) {
        (Verdict::Allow, Some(entry)) if rule.behavior.blocks() => {
            match ruling.rules().iter().find(|rule| rule.listed_in(None).any(|it| it == *entry)) {
                Some(lister) => format!("rule {} lists {entry}", lister.number),
                None => format!("rule {number} allows {entry} in {}", plan.own_group),
            }
        }
        (Verdict::Allow, _) if rule.behavior == Behavior::BlockWrite => {
            format!("rule {number} blocks only writes")
        }
        (Verdict::Allow, _) if rule.behavior.blocks() => {
            format!("{} has an undated entry for this program and this file", plan.own_group)
        }
        (Verdict::Allow, _) => format!("rule {number} only reports changes"),
        (Verdict::Learn, _) => format!("{unlisted}, and Discover denies nothing"),
        (Verdict::Violate, _) => {
            format!("{unlisted}, which Monitor reports and Protect would deny")
        }
        (Verdict::Deny, _) => format!("{unlisted}, and the container is in Protect"),
    }
}
