//! Finds the programs that change a rule's files as their job, for `ignore_changes_by`.

use std::collections::BTreeMap;

use sensor_policy::{Application, Rule};

use super::program;
use crate::reporting::incident::{Incident, UNLISTED_CHANGE};

/// Outside Discover, it takes this many changes.
const REGULAR: u64 = 10;

#[derive(Default)]
struct Changes {
    changes: u64,
    was_in_discover: bool,
}

/// By the rule's group and number.
#[derive(Default)]
pub struct Writers(BTreeMap<(String, u32), BTreeMap<Application, Changes>>);

impl Writers {
    /// Only the changes count that the entrypoint has made, with programs of the image.
    pub fn add(&mut self, incident: &Incident) {
        let is_change =
            incident.operation.as_deref().is_some_and(|it| it != "open" && it != "exec")
                && incident.action == "violate"
                && incident.message != UNLISTED_CHANGE;
        let is_own = incident.proc_origin.as_deref() == Some("entrypoint")
            && incident.proc_workload_id.is_none()
            && incident.proc_is_new.is_none();
        let application =
            || program::application(incident.proc_path.as_ref()?, incident.proc_name.as_ref()?);
        if is_change
            && is_own
            && let Some((rule, application)) = incident.rule_number.zip(application())
        {
            let changes = self
                .0
                .entry((incident.group.clone(), rule))
                .or_default()
                .entry(application)
                .or_default();
            changes.changes += incident.count;
            changes.was_in_discover |= incident.mode == "discover";
        }
    }

    /// A rule's regular writers that it does not ignore yet, each with its number of changes. Outside
    /// Discover, a program that a blocking rule keeps out is none, however much it deletes or renames.
    pub fn of<'a>(&'a self, rule: &'a Rule) -> impl Iterator<Item = (&'a Application, u64)> {
        let writers = self.0.get(&(rule.group.clone().unwrap_or_default(), rule.number.get()));
        let is_regular = |(application, changes): &(&Application, &Changes)| {
            let is_it = |other: &Application| {
                *other == Application::Any || other.file_name() == application.file_name()
            };
            let is_allowed = !rule.behavior.blocks() || rule.named_applications().any(is_it);
            !rule.ignore_changes_by.iter().any(is_it)
                && (changes.was_in_discover || (is_allowed && changes.changes >= REGULAR))
        };
        writers
            .into_iter()
            .flatten()
            .filter(is_regular)
            .map(|(application, changes)| (application, changes.changes))
    }
}
