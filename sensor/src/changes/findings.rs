//! Decides whether a change is reported, and under which rule.

use std::{path::Path, sync::Arc};

use crate::{
    coverage::{Content, Coverage, Tree},
    guard::Executables,
    incident::{Actor, Finding, Kind},
    kernel::file::FileId,
    policy::{Ruling, is_package_database},
};

/// The engine writes these into a running container.
const ENGINE_FILES: [&str; 3] = ["/etc/hosts", "/etc/hostname", "/etc/resolv.conf"];

/// A workload's marked files, with what it takes to report on them.
pub struct WatchedFiles<T: Tree> {
    pub coverage: Coverage<T>,
    pub executables: Executables,
    /// So much waits that changes are only reported: no file is marked or hashed.
    pub hurrying: bool,
    pub report: Box<dyn Fn(Finding)>,
}

impl<T: Tree> WatchedFiles<T> {
    /// A finding about the entry at a real path, if a rule covers it there.
    pub(super) fn about_path(
        &self,
        kind: Kind,
        path: &Path,
        actor: Option<&Actor>,
    ) -> Option<Finding> {
        let (ruling, name) = self.coverage.needs.ruling_at(path)?;
        self.finding(kind, ruling, &name, actor)
    }

    /// A finding about a marked file, wherever it lies now.
    pub(super) fn about_file(
        &self,
        kind: Kind,
        id: FileId,
        actor: Option<&Actor>,
    ) -> Option<Finding> {
        let (ruling, name) =
            self.coverage.needs.plan.ruling(self.coverage.index.get(id)?.names())?;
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
            self.coverage.needs.aliases.on_the_way(&self.coverage.needs.plan, path)?,
            path,
            actor,
        )
    }

    /// Whether the workload's rules bind this actor.
    fn is_own(&self, actor: &Actor) -> bool {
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
        let rule = ruling.rule();
        let workload = &self.coverage.guard.workload;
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
            ..Finding::new(workload, &self.coverage.needs.plan, kind)
        })
    }

    pub(super) fn report(&self, finding: Option<Finding>) {
        if let Some(finding) = finding {
            (self.report)(finding);
        }
    }

    /// Reports the creation of something that a scan has found.
    pub(super) fn report_found(&self, path: &Path, actor: Option<&Actor>) {
        let directory = self.coverage.index.at(path).is_some_and(|node| node.is_directory());
        let finding = self.about_path(Kind::Created, path, actor);
        self.report(finding.map(|finding| Finding { directory, ..finding }));
    }

    /// Looks at a file again. Gives what was known of it, and what is now.
    pub(super) fn read_again(&mut self, id: FileId) -> Option<(Content, Content)> {
        if self.hurrying {
            return None;
        }
        let now = self.coverage.tree.content(&self.coverage.open(id)?.0)?;
        let content = &mut self.coverage.index.get_mut(id)?.content;
        // Links are counted by their own events, which may still be in the queue.
        let now = Content { links: content.links, ..now };
        Some((std::mem::replace(content, now.clone()), now))
    }

    /// Whether a file that was renamed to `to` leaves its old rules behind: only for another
    /// blocking rule, and only if the renamer could have copied it anyway. So a temporary file can
    /// be put in place, and a secret cannot be moved under a laxer rule.
    pub(super) fn leaves_its_rules(
        &self,
        moved: Option<FileId>,
        to: &Path,
        actor: Option<&Actor>,
    ) -> bool {
        let Coverage { needs, index, .. } = &self.coverage;
        let (Some(actor), Some(node)) = (actor, moved.and_then(|id| index.get(id))) else {
            return false;
        };
        let is_listed = |application| self.executables.is(&actor.process.program, application);
        let may_open = |name| {
            needs.plan.ruling([name]).is_none_or(|(ruling, _)| {
                !ruling.rule().behavior.blocks() || ruling.applications().any(is_listed)
            })
        };
        needs.ruling_at(to).is_some_and(|(ruling, _)| ruling.rule().behavior.blocks())
            && (actor.workload.is_none()
                || (self.is_own(actor) && node.names().into_iter().all(may_open)))
    }
}
