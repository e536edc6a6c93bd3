//! Turns the unsettled findings into those that are reported.

use std::{collections::HashSet, path::Path};

use sensor_policy::{Plan, Ruling};
use sensor_text::text;

use super::{diff, findings::WatchedFiles, saves, swap_files::SwapFiles, versions};
use crate::{
    enforcement::coverage::{MAX_COPIED, Needs, Tree, secrecy},
    reporting::incident::{FileState, Finding, Kind},
};

/// A new entry's own event says little of it. It is looked at now, unless a later finding tells more.
fn describe_new_entries(files: &mut WatchedFiles<impl Tree>, findings: &mut [Finding]) {
    let mut told = HashSet::new();
    for finding in findings.iter_mut().rev().filter(|it| it.kind != Kind::Attribute) {
        let is_new = matches!(finding.kind, Kind::Created | Kind::Linked);
        if let Some(path) = finding.real_path.clone()
            && told.insert(path.clone())
            && is_new
        {
            finding.after = files.look_at(&path).or(finding.after.take());
        }
    }
}

/// Once a file's arrival is reported, the file that it has replaced is the "before" of no later change.
fn forget_replaced(files: &mut WatchedFiles<impl Tree>, findings: &[Finding]) {
    let index = &mut files.coverage.index;
    let arrivals =
        findings.iter().filter(|it| !matches!(it.kind, Kind::Modified | Kind::Attribute));
    for path in arrivals.filter_map(|finding| finding.real_path.as_deref()) {
        let id = index.at(path).filter(|node| node.replaced.is_some()).map(|node| node.target.id);
        if let Some(node) = id.and_then(|id| index.get_mut(id)) {
            node.replaced = None;
        }
    }
}

/// A file's own state says if it is secret. That misses a file that was not marked at a secret path, and the
/// earlier findings about a draft that has become a secret since.
fn note_secrets(needs: &Needs, findings: &mut [Finding]) {
    let mut earlier_paths = HashSet::new();
    for finding in findings.iter_mut().rev().filter(|it| !it.directory) {
        let Finding { path, real_path, path_before, path_after, before, after, .. } = finding;
        let paths =
            [Some(&**path), real_path.as_deref(), path_before.as_deref(), path_after.as_deref()];
        let is_secret_path =
            |it| earlier_paths.contains(it) || secrecy::rule_at(needs, it).is_some();
        if paths.into_iter().flatten().any(is_secret_path) || after.iter().any(|it| it.is_secret) {
            earlier_paths.extend(paths.into_iter().flatten().map(Path::to_owned));
            before.iter_mut().chain(after).for_each(|state| state.is_secret = true);
        }
    }
}

fn shows_diffs(plan: &Plan, finding: &Finding) -> bool {
    let is_its =
        |ruling: &&Ruling| finding.rule.as_ref().is_some_and(|it| it.id() == ruling.rule().id());
    plan.rulings().iter().filter(|it| it.shows_diffs()).any(|it| is_its(&it))
}

/// `is_new` says that the file did not exist a moment ago.
fn add_diff(finding: &mut Finding, is_new: bool) {
    let [before, after] = [&finding.before, &finding.after].map(Option::as_deref);
    if finding.directory || [before, after].into_iter().flatten().any(|it| it.link_target.is_some())
    {
        return;
    }
    let is_secret = [before, after].into_iter().flatten().any(|it| it.is_secret);
    let [before, after] = [before, after].map(|state| state?.text.as_deref());
    let texts = match finding.kind {
        Kind::Modified | Kind::Replaced => before.or(is_new.then_some("")).zip(after),
        Kind::Deleted => before.map(|text| (text, "")),
        Kind::Created | Kind::MovedTo if after.is_some() && finding.path_before.is_none() => {
            after.map(|text| ("", text))
        }
        _ => return,
    };
    match texts {
        _ if is_secret => {
            finding.reason = Some("no diff: the file is or was under `block_access`".to_owned())
        }
        Some((before, after)) => {
            finding.diff = Some(diff::unified(&text::path(&finding.path), before, after))
                .filter(|it| !it.is_empty())
        }
        None => {
            let is_large = |state: &Option<Box<FileState>>| {
                state.as_ref().is_some_and(|it| it.size > Some(MAX_COPIED))
            };
            finding.reason = Some(match is_large(&finding.before) || is_large(&finding.after) {
                true => format!("no diff: the file has more than {} KiB", MAX_COPIED >> 10),
                false => {
                    "no diff: the file is not text, or the sensor has no copy of it".to_owned()
                }
            })
        }
    }
}

/// Reports findings that are final, each with its diff.
pub fn report(files: &WatchedFiles<impl Tree>, mut findings: Vec<Finding>) {
    note_secrets(&files.coverage.needs, &mut findings);
    let mut created = HashSet::new();
    for mut finding in findings {
        if shows_diffs(files.plan(), &finding) {
            let is_new = created.remove(&finding.path);
            created.extend((finding.kind == Kind::Created).then(|| finding.path.clone()));
            add_diff(&mut finding, is_new);
        }
        for state in finding.before.iter_mut().chain(&mut finding.after) {
            state.text = None;
        }
        (files.report)(finding);
    }
}

/// Reports all that is unsettled.
pub fn settle(files: &mut WatchedFiles<impl Tree>, swap_files: &mut SwapFiles) {
    let mut findings = swap_files.take_out(files.unsettled.take(), files);
    versions::merge(files, &mut findings);
    describe_new_entries(files, &mut findings);
    forget_replaced(files, &findings);
    report(files, saves::merge(findings));
}
