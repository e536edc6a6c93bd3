//! Looks into a running container, and writes a policy to start from.

mod document;
mod places;
mod purpose;
mod search;
mod writers;

use std::{collections::BTreeSet, os::fd::AsFd as _, path::Path};

use rustix::fs::FileType;
use sensor_kernel::root;
use sensor_policy::{Application, Behavior, Caller, Plan, ProcessOrigin, Ruling};

pub use self::document::Form;
use self::{
    document::Proposal,
    purpose::{Find, Purpose},
};
use crate::{
    advice::suggest::Writers,
    enforcement::{guard::Guard, inbox::Inside, learning::UnlearnedUse},
};

/// How many entries of a directory are asked for the rules that they are under now.
const SAMPLES: usize = 64;

/// What the sensor has seen of the container's service so far.
pub struct Seen {
    pub writers: Writers,
    pub unlearned: Vec<UnlearnedUse>,
}

/// The custom rulings that a find's files are under now.
fn rulings<'p>(guard: &Guard, plan: &'p Plan, inside: &Inside, find: &Find) -> Vec<&'p Ruling> {
    let mut paths = vec![find.path.clone()];
    if find.is_directory {
        // A rule for the whole directory covers any name.
        paths = vec![find.path.join("any")];
        let mut directories =
            Vec::from_iter((!places::is_remote(inside, &find.path)).then(|| find.path.clone()));
        while let Some(directory) = directories.pop() {
            let listing = inside.root.resolve(&directory).and_then(|it| root::entries(it.as_fd()));
            for entry in listing.into_iter().flatten().take(SAMPLES.saturating_sub(paths.len())) {
                let path = directory.join(entry.name);
                if entry.kind == FileType::Directory && !places::is_remote(inside, &path) {
                    directories.push(path.clone());
                }
                paths.push(path);
            }
        }
    }
    let aliases = guard.aliases.load();
    let mut found: Vec<&Ruling> = Vec::new();
    for path in &paths {
        let real = (!find.is_directory).then(|| inside.root.real_path(path)).flatten();
        let names = aliases.bindings(plan, real.as_deref().unwrap_or(path));
        for (ruling, _) in plan.deciding(&names).filter(|(it, _)| !it.rule().is_predefined()) {
            if !found.iter().any(|known| std::ptr::eq(*known, ruling)) {
                found.push(ruling);
            }
        }
    }
    found
}

fn propose(guard: &Guard, inside: &Inside, seen: &Seen, find: Find) -> Proposal {
    let plan = guard.plan();
    let rulings = rulings(guard, &plan, inside, &find);
    // Whoever has only read a file must not become one of its writers.
    let fits = |ruling: &&&Ruling| {
        (ruling.rule().behavior == Behavior::BlockWrite) != find.purpose.is_secret()
    };
    let known = rulings.iter().filter(fits).flat_map(|ruling| {
        ruling.callers().iter().filter(|caller| !ruling.waiting().contains(caller))
    });
    let subject = &guard.workload.subject;
    let narrowed = |caller: &Caller| Caller {
        service: None,
        container: subject.name_in_pod().map(str::to_owned),
        origin: caller.origin.or(Some(ProcessOrigin::Entrypoint)),
        ..caller.clone()
    };
    // The new rule learns a probe again, where a person can see and forget its entry.
    let is_own =
        |it: &&Caller| it.application != Application::Any && it.origin != Some(ProcessOrigin::Exec);
    let callers = known.filter(is_own).map(narrowed).collect();
    let mut ignore_changes_by = BTreeSet::new();
    if !find.purpose.is_secret() {
        ignore_changes_by
            .extend(rulings.iter().flat_map(|it| it.ignore_changes_by()).map(narrowed));
        for rule in rulings.iter().flat_map(|ruling| ruling.rules()) {
            let writers = seen.writers.of(rule).map(|(writer, _)| writer);
            ignore_changes_by.extend(writers.map(|it| Caller { service: None, ..it.clone() }));
        }
    }
    if find.purpose == Purpose::Data {
        ignore_changes_by
            .extend(writers::working_in(guard, inside, &find.path).iter().map(narrowed));
    }
    Proposal { find, callers, ignore_changes_by }
}

/// Whether a filter can stand for this path and no other, in a tenant's resource too.
fn can_be_named(path: &Path) -> bool {
    let is_plain = |text: &str| !text.contains('*') && text.trim() == text && text.len() < 250;
    path.to_str().is_some_and(is_plain) && path.iter().count() < 16 && path != "/"
}

/// YAML with comments. It has paths, and nothing of any file's contents.
pub fn policy(guard: &Guard, inside: &Inside, seen: &Seen, form: Form) -> String {
    let mut finds = places::find(&guard.workload, inside);
    let (found, mut notes) = search::secrets(inside, &finds);
    finds.retain(|find| found.iter().all(|secret| secret.path != find.path));
    finds.extend(found);
    finds.sort_by(|a, b| (a.purpose, &a.path).cmp(&(b.purpose, &b.path)));
    for find in finds.extract_if(.., |find| !can_be_named(&find.path)) {
        notes.push(format!(
            "No filter can name {} alone, so it has no rule.",
            sensor_text::text::path(&find.path)
        ));
    }
    for UnlearnedUse { program, rule_filter, reason, .. } in &seen.unlearned {
        notes.push(format!("Discover could not learn {program} under {rule_filter}: {reason}."));
    }
    let proposals: Vec<_> =
        finds.into_iter().map(|find| propose(guard, inside, seen, find)).collect();
    document::write(&guard.workload.subject, &proposals, &notes, form)
}
