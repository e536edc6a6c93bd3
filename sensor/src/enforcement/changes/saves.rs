//! Makes one finding of the many steps by which a program saves a file. Nothing here does I/O.
//!
//! Editors and tools write a temporary file and rename it, or move the old file aside, or delete it first.
//! What counts is what each path had before one process began, and what it has afterwards.

use std::{
    collections::{BTreeMap, HashSet},
    path::{Path, PathBuf},
};

use crate::reporting::incident::{FileState, Finding, Kind};

/// With more files than this that came and went, each is reported by itself.
const MAX_TEMPORARY: usize = 8;

#[derive(Clone, Copy, PartialEq)]
enum Effect {
    Appears,
    IsReplaced,
    IsWritten,
    IsTouched,
    Leaves,
}

/// A finding, with its effect on one path.
#[derive(Clone, Copy)]
struct Step<'a> {
    /// The finding's place among all findings.
    at: usize,
    finding: &'a Finding,
    effect: Effect,
}

/// What one process has done to one real path.
#[derive(Default)]
struct History<'a>(Vec<Step<'a>>);

/// The other end of a rename.
fn other_path(finding: &Finding) -> Option<&Path> {
    match finding.kind {
        Kind::MovedTo | Kind::Replaced => finding.path_before.as_deref(),
        Kind::MovedFrom => finding.path_after.as_deref(),
        _ => None,
    }
}

fn effects(finding: &Finding) -> impl Iterator<Item = (&Path, Effect)> {
    let own = match finding.kind {
        Kind::Symlinked => Some(Effect::Appears),
        _ if finding.directory => None,
        Kind::Created | Kind::Linked | Kind::MovedTo => Some(Effect::Appears),
        Kind::Replaced => Some(Effect::IsReplaced),
        Kind::Modified => Some(Effect::IsWritten),
        Kind::Attribute => Some(Effect::IsTouched),
        Kind::Deleted | Kind::MovedFrom => Some(Effect::Leaves),
        _ => None,
    };
    let own = finding.real_path.as_deref().zip(own);
    let opposite =
        |(_, effect)| if effect == Effect::Leaves { Effect::Appears } else { Effect::Leaves };
    own.into_iter().chain(other_path(finding).zip(own.map(opposite)))
}

impl History<'_> {
    fn has(&self, effect: Effect) -> bool {
        self.0.iter().any(|step| step.effect == effect)
    }

    /// Writes before it appears were to a draft that a scan had already found at this path.
    fn existed(&self) -> bool {
        let mut effects = self.0.iter().map(|step| step.effect);
        effects.find(|it| !matches!(it, Effect::IsWritten | Effect::IsTouched))
            != Some(Effect::Appears)
    }

    fn exists(&self) -> bool {
        self.0.last().is_some_and(|step| step.effect != Effect::Leaves)
    }

    fn is_temporary(&self) -> bool {
        !self.existed() && !self.exists()
    }

    fn has_other_file(&self) -> bool {
        self.has(Effect::Appears) || self.has(Effect::IsReplaced)
    }
}

fn permissions_differ(finding: &Finding) -> bool {
    let [before, after] =
        [&finding.before, &finding.after].map(|it| it.as_ref()?.permissions.as_ref());
    before.is_some() && before != after
}

/// The findings of one process.
#[derive(Default)]
struct Run<'a> {
    histories: BTreeMap<&'a Path, History<'a>>,
}

impl<'a> Run<'a> {
    fn is_temporary(&self, path: &Path) -> bool {
        self.histories.get(path).is_some_and(History::is_temporary)
    }

    fn steps_at(&self, path: &Path) -> &[Step<'a>] {
        self.histories.get(path).map_or(&[], |history| &history.0)
    }

    /// The files beside `path` that came and were deleted again.
    fn others_beside(&self, path: &Path) -> Vec<&'a Path> {
        let was_deleted = |history: &History<'_>| {
            history.0.last().is_some_and(|step| step.finding.kind == Kind::Deleted)
        };
        let others = self.histories.iter().filter(|(other, history)| {
            history.is_temporary() && was_deleted(history) && other.parent() == path.parent()
        });
        Some(Vec::from_iter(others.map(|(other, _)| *other)))
            .filter(|it| it.len() <= MAX_TEMPORARY)
            .unwrap_or_default()
    }

    /// The temporary files that were renamed to `path`.
    fn drafts(&self, history: &History<'a>) -> impl Iterator<Item = &'a Path> {
        let arrivals = history.0.iter().filter(|step| step.effect != Effect::Leaves);
        arrivals.filter_map(|step| other_path(step.finding)).filter(|it| self.is_temporary(it))
    }

    /// The steps of a save to `path`. There are none if it was not saved.
    fn steps_of_save(&self, path: &Path, history: &History<'a>) -> Vec<Step<'a>> {
        let is_saved = match history.existed() {
            true => history.has_other_file() || history.has(Effect::IsWritten),
            false => self.drafts(history).next().is_some(),
        };
        if !is_saved || !history.exists() {
            return Vec::new();
        }
        let is_step = |Step { finding, effect, .. }: &&Step<'_>| {
            match effect {
                // An old file that stays under another name is news of its own.
                Effect::Leaves if finding.kind != Kind::Deleted => {
                    let to = effects(finding).find(|(to, _)| *to != path);
                    to.is_some_and(|(to, _)| self.is_temporary(to))
                }
                Effect::IsTouched => history.has_other_file() || !permissions_differ(finding),
                _ => true,
            }
        };
        history.0.iter().filter(is_step).copied().collect()
    }

    /// The one finding that stands for these steps.
    fn save(&self, path: &Path, history: &History<'a>, steps: &[Step<'a>]) -> Option<Finding> {
        let own = || {
            steps.iter().map(|step| step.finding).filter(|it| it.real_path.as_deref() == Some(path))
        };
        let model = own().rfind(|it| it.kind != Kind::Attribute)?;
        let first = history.0.iter().find(|step| step.effect != Effect::IsTouched)?;
        // A rename's `after` is about the file that has moved.
        let has_moved = first.effect == Effect::Leaves && first.finding.kind != Kind::Deleted;
        let before = if has_moved { &first.finding.after } else { &first.finding.before };
        let permissions = own().rev().find_map(|it| it.after.as_ref()?.permissions.clone());
        let after =
            FileState { permissions, ..model.after.as_deref().cloned().unwrap_or_default() };
        let kind = match history.has_other_file() {
            _ if after.link_target.is_some() => Kind::Symlinked,
            _ if !history.existed() => Kind::Created,
            true => Kind::Replaced,
            false => Kind::Modified,
        };
        Some(Finding {
            kind,
            actor: own().find_map(|it| it.actor.clone()).or_else(|| self.writer_of_draft(history)),
            before: if history.existed() { before.clone() } else { None },
            after: Some(after.into()),
            path_before: own().rev().find_map(|it| it.path_before.clone()),
            ..model.clone()
        })
    }

    /// On some file systems, only a write names its process.
    fn writer_of_draft(&self, history: &History<'a>) -> Option<crate::reporting::incident::Actor> {
        let mut steps = self.drafts(history).flat_map(|draft| self.steps_at(draft));
        steps.find_map(|step| step.finding.actor.clone())
    }

    /// Adds the places of the findings that go, and the saves that come in their stead.
    fn merge(&self, gone: &mut HashSet<usize>, saves: &mut BTreeMap<usize, Finding>) {
        let mut directories = HashSet::new();
        for (path, history) in &self.histories {
            let steps = self.steps_of_save(path, history);
            let Some(mut save) = self.save(path, history, &steps) else { continue };
            let others = if directories.insert(path.parent()) {
                self.others_beside(path)
            } else {
                Vec::new()
            };
            // Writes that follow each other with nothing else are several changes.
            if others.is_empty() && steps.iter().all(|step| step.finding.kind == Kind::Modified) {
                continue;
            }
            save.temporary = others.iter().map(PathBuf::from).collect();
            let helpers =
                others.into_iter().chain(self.drafts(history)).flat_map(|it| self.steps_at(it));
            // What has another lasting path at its other end stays.
            let is_spent =
                |step: &&Step<'_>| effects(step.finding).all(|(it, _)| self.is_temporary(it));
            gone.extend(helpers.filter(is_spent).chain(&steps).map(|step| step.at));
            saves.extend(steps.last().map(|last| (last.at, save)));
        }
    }
}

pub fn merge(findings: Vec<Finding>) -> Vec<Finding> {
    let processes: HashSet<_> = findings.iter().filter_map(Finding::process).collect();
    // Steps that name no process are taken for those of the only one that is named.
    let only = if processes.len() == 1 { processes.iter().next().copied() } else { None };
    let mut runs = BTreeMap::<_, Run<'_>>::new();
    for (at, finding) in findings.iter().enumerate() {
        let run = runs.entry(finding.process().or(only)).or_default();
        for (path, effect) in effects(finding) {
            run.histories.entry(path).or_default().0.push(Step { at, finding, effect });
        }
    }
    let mut gone = HashSet::new();
    let mut saves = BTreeMap::new();
    runs.values().for_each(|run| run.merge(&mut gone, &mut saves));
    let left =
        |(at, finding)| saves.remove(&at).or_else(|| (!gone.contains(&at)).then_some(finding));
    findings.into_iter().enumerate().filter_map(left).collect()
}
