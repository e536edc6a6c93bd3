//! Finds the programs that change a rule's files as their job, for `ignore_changes_by`.

use std::collections::BTreeMap;

use sensor_policy::{Application, Caller, ProcessOrigin, Rule, SERVICE_PREFIX};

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
pub struct Writers(BTreeMap<(String, u32), BTreeMap<Caller, Changes>>);

impl Writers {
    /// Only the changes count that the entrypoint has made, with programs of the image. Each
    /// writer is as narrow as the incident allows: it has its origin, its script, its service and its container.
    pub fn add(&mut self, incident: &Incident) {
        let is_change =
            incident.operation.as_deref().is_some_and(|it| it != "open" && it != "exec")
                && incident.action == "violate"
                && incident.message != UNLISTED_CHANGE;
        let is_own = incident.proc_origin.as_deref() == Some("entrypoint")
            && incident.proc_workload_id.is_none()
            && incident.proc_is_new.is_none();
        let writer = || {
            let application =
                program::application(incident.proc_path.as_ref()?, incident.proc_name.as_ref()?)?;
            let command = incident.proc_cmd.as_deref();
            Some(Caller {
                service: Some(format!("{SERVICE_PREFIX}{}", incident.workload_service.as_ref()?)),
                container: program::container(incident),
                ..program::caller(application, ProcessOrigin::Entrypoint, command)?
            })
        };
        if is_change
            && is_own
            && let Some((rule, writer)) = incident.rule_number.zip(writer())
        {
            let of_rule = self.0.entry((incident.group.clone(), rule)).or_default();
            let changes = of_rule.entry(writer).or_default();
            changes.changes += incident.count;
            changes.was_in_discover |= incident.mode == "discover";
        }
    }

    /// A rule's regular writers that it does not ignore yet, each with its number of changes. Outside
    /// Discover, a program that a blocking rule keeps out is none, however much it deletes or renames.
    pub fn of<'a>(&'a self, rule: &'a Rule) -> impl Iterator<Item = (&'a Caller, u64)> {
        let writers = self.0.get(&(rule.group.clone().unwrap_or_default(), rule.number.get()));
        let is_regular = |(writer, changes): &(&Caller, &Changes)| {
            let is_it = |other: &Application| {
                *other == Application::Any || other.file_name() == writer.application.file_name()
            };
            let is_ignored = |known: &Caller| {
                let fits = |key: fn(&Caller) -> &Option<String>| {
                    key(known).is_none() || key(known) == key(writer)
                };
                is_it(&known.application)
                    && known.origin.is_none_or(|it| writer.origin == Some(it))
                    && (writer.args.is_empty() || writer.args.starts_with(&known.args))
                    && fits(|it| &it.service)
                    && fits(|it| &it.container)
            };
            let mut listed = rule.listed_in(writer.service.as_deref());
            let is_allowed = !rule.behavior.blocks() || listed.any(|it| is_it(&it.application));
            !rule.ignore_changes_by.iter().any(is_ignored)
                && (changes.was_in_discover || (is_allowed && changes.changes >= REGULAR))
        };
        let regular = writers.into_iter().flatten().filter(is_regular);
        regular.map(|(writer, changes)| (writer, changes.changes))
    }
}
