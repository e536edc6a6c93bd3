//! Decides whether a change is reported, and under which rule.

use std::{path::Path, sync::Arc};

use super::{Keeper, coverage::Coverage};
use crate::{
    incident::{Actor, Finding, Kind},
    kernel::file::FileId,
    policy::{Ruling, is_package_database},
};

/// The engine writes these into a running container.
const ENGINE_FILES: [&str; 3] = ["/etc/hosts", "/etc/hostname", "/etc/resolv.conf"];

impl Keeper {
    /// A finding about the entry at a real path, if a rule covers it there.
    pub(super) fn about_path(
        &self,
        kind: Kind,
        path: &Path,
        actor: Option<&Actor>,
    ) -> Option<Finding> {
        let Coverage { aliases, plan, .. } = &self.coverage;
        let (ruling, name) = plan.ruling(aliases.bindings(plan, path))?;
        self.finding(kind, ruling, &name, actor)
    }

    /// A finding about a marked file, wherever it lies now.
    pub(super) fn about_file(
        &self,
        kind: Kind,
        id: FileId,
        actor: Option<&Actor>,
    ) -> Option<Finding> {
        let (ruling, name) = self.coverage.plan.ruling(self.coverage.nodes.get(&id)?.names())?;
        self.finding(kind, ruling, &name, actor)
    }

    /// A finding about a directory or symlink by way of which covered files are reached.
    pub(super) fn about_way(
        &self,
        kind: Kind,
        path: &Path,
        actor: Option<&Actor>,
    ) -> Option<Finding> {
        self.finding(
            kind,
            self.coverage.aliases.on_the_way(&self.coverage.plan, path)?,
            path,
            actor,
        )
    }

    /// Whether the workload's rules bind this actor.
    pub(super) fn is_own(&self, actor: &Actor) -> bool {
        let own = &self.coverage.guard.workload;
        actor.workload.as_ref().map_or(own.is_host(), |workload| workload.cgroup == own.cgroup)
    }

    fn finding(
        &self,
        kind: Kind,
        ruling: &Ruling,
        name: &Path,
        actor: Option<&Actor>,
    ) -> Option<Finding> {
        let (rule, workload) = (ruling.rule(), &self.coverage.guard.workload);
        let mut installs = is_package_database(name);
        match actor {
            Some(actor) if self.is_own(actor) => {
                let process = &actor.process;
                if ruling
                    .ignore_changes_by()
                    .any(|application| self.executables.is(&process.program, application))
                {
                    return None;
                }
                let mut line = process
                    .ancestors
                    .iter()
                    .map(|ancestor| &ancestor.program)
                    .chain([&process.program]);
                installs |= line.any(|program| self.executables.is_package_manager(program));
            }
            Some(Actor { workload: None, .. })
                if rule.is_predefined()
                    && ENGINE_FILES.iter().any(|file| name == Path::new(file)) =>
            {
                return None;
            }
            _ => {}
        }
        // An install is no excuse for a change under the user's own rules.
        let kind = if installs && rule.is_predefined() { Kind::Package } else { kind };
        Some(Finding {
            rule: Some(Arc::clone(rule)),
            actor: actor.cloned(),
            path: name.to_owned(),
            ..Finding::new(workload, &self.coverage.plan, kind)
        })
    }

    pub(super) fn report(&self, finding: Option<Finding>) {
        if let Some(finding) = finding {
            self.coverage.watch.reporter.report(finding);
        }
    }
}
