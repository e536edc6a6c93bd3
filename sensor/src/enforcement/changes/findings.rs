//! Decides whether a change is reported, and under which rule.

use std::{path::Path, sync::Arc};

use sensor_common::ProcessRecord;
use sensor_kernel::{clock::Moment, file::FileId, procfs::Proc, root::Root};
use sensor_policy::{Layer, Name, Plan, Ruling, is_package_database};

use super::{budget::HashBudget, unsettled::Unsettled};
use crate::{
    enforcement::{
        coverage::{Content, Coverage, Disk, Tree, moves::Carried},
        guard::Guard,
        programs::{Executable, Executables, Requester},
        provenance::Reading,
    },
    reporting::incident::{Actor, FileState, Finding, Kind},
    workload::Workload,
};

/// The engine writes these into a running container.
const ENGINE_FILES: [&str; 3] = ["/etc/hosts", "/etc/hostname", "/etc/resolv.conf"];

/// A workload's marked files, with what it takes to report on them.
pub struct WatchedFiles<T: Tree> {
    pub coverage: Coverage<T>,
    pub executables: Executables,
    /// The time of the step that is being taken. Whoever asks for a step gives its time.
    pub now: Moment,
    /// So much waits that changes are only reported: no file is marked or hashed.
    pub is_overloaded: bool,
    pub hash_budget: HashBudget,
    /// The changes that are not reported yet, as they may be part of a save.
    pub unsettled: Unsettled,
    pub report: Box<dyn Fn(Finding) + Send>,
    /// Lists the workload's processes.
    pub running: Box<dyn Fn() -> Vec<ProcessRecord> + Send>,
    /// Whether the process of this pid and time of birth still runs.
    pub lives: Box<dyn Fn(u32, u64) -> bool + Send>,
}

/// Whether it looks like the path that the kernel gives a file of `O_TMPFILE`, which has none yet.
pub(super) fn is_unnamed(path: &Path) -> bool {
    let number = sensor_text::paths::split(path).and_then(|(_, name)| name.strip_prefix(b"#"));
    number.is_some_and(|digits| !digits.is_empty() && digits.iter().all(u8::is_ascii_digit))
}

/// The first finding, or else the second. A tenant's gives way to one under a custom rule of the base.
pub(super) fn either(
    first: Option<Finding>,
    second: impl FnOnce() -> Option<Finding>,
) -> Option<Finding> {
    let layer = |finding: &Finding| {
        finding.rule.as_ref().filter(|rule| !rule.is_predefined()).map(|rule| rule.layer())
    };
    match first {
        Some(first) if layer(&first) == Some(Layer::Tenant) => {
            second().filter(|second| layer(second) == Some(Layer::Base)).or(Some(first))
        }
        first => first.or_else(second),
    }
}

pub(super) fn is_predefined(finding: &Finding) -> bool {
    finding.rule.as_ref().is_some_and(|rule| rule.is_predefined())
}

impl WatchedFiles<Disk> {
    pub fn root(&self) -> &Root {
        &self.coverage.tree.root
    }
}

impl<T: Tree> WatchedFiles<T> {
    pub fn guard(&self) -> &Guard {
        &self.coverage.guard
    }

    pub fn workload(&self) -> &Arc<Workload> {
        self.coverage.workload()
    }

    pub fn plan(&self) -> &Arc<Plan> {
        self.coverage.plan()
    }

    /// A finding about the entry at a real path, if a rule covers it there.
    pub(super) fn about_path(
        &self,
        kind: Kind,
        path: &Path,
        actor: Option<&Actor>,
    ) -> Option<Finding> {
        let needs = &self.coverage.needs;
        let finding = self.about_names(kind, &needs.aliases.bindings(&needs.plan, path), actor)?;
        Some(Finding { real_path: Some(path.into()), ..finding })
    }

    /// A finding about a marked file, wherever it lies now.
    pub(super) fn about_file(
        &self,
        kind: Kind,
        id: FileId,
        actor: Option<&Actor>,
    ) -> Option<Finding> {
        let node = self.coverage.index.get(id)?;
        let finding = self.about_names(kind, &node.names(), actor)?;
        if node.paths.is_empty() && is_unnamed(&finding.path) {
            return None;
        }
        let origin =
            node.bindings.iter().find(|it| *it.name.path == finding.path).map(|it| &it.origin);
        let real = node.paths.iter().find(|path| Some(*path) == origin).or(node.paths.first());
        let real = if node.lost_path_early { real.or(origin) } else { real };
        Some(Finding { real_path: real.cloned(), ..finding })
    }

    /// A change that one group ignores is still reported under another group's rule.
    pub(super) fn about_names(
        &self,
        kind: Kind,
        names: &[Name<impl AsRef<Path>>],
        actor: Option<&Actor>,
    ) -> Option<Finding> {
        let mut deciding = self.plan().deciding(names);
        deciding.find_map(|(ruling, name)| self.finding(kind, ruling, name, actor))
    }

    /// A finding about a directory or symlink by way of which covered files are reached.
    pub(super) fn about_way(
        &self,
        kind: Kind,
        path: &Path,
        actor: Option<&Actor>,
    ) -> Option<Finding> {
        let needs = &self.coverage.needs;
        let mut rulings = needs.aliases.on_the_way(&needs.plan, path).into_iter();
        let finding = rulings.find_map(|ruling| self.finding(kind, ruling, path, actor))?;
        Some(Finding { real_path: Some(path.into()), ..finding })
    }

    /// A finding about a directory that a filter matches, or that it names as `/data/*` names `/data`.
    ///
    /// A custom rule also reports the attributes of each directory on the way to its files, and the end of a
    /// directory that they could lie in. Under the predefined rules, that would be every user's home.
    pub(super) fn about_directory(
        &self,
        kind: Kind,
        path: &Path,
        actor: Option<&Actor>,
    ) -> Option<Finding> {
        let named = || {
            // Only a filter that takes every name matches this one.
            let inside = self.about_path(kind, &path.join("\0"), actor)?;
            let name = inside.path.parent()?.to_owned();
            Some(Finding { path: name, real_path: Some(path.into()), ..inside })
        };
        let on_the_way = || {
            let counts = kind == Kind::Attribute || self.coverage.needs.reach(path).custom_here;
            self.about_way(kind, path, actor).filter(|it| counts && !is_predefined(it))
        };
        let custom = |finding: &Finding| !is_predefined(finding);
        let own = either(self.about_path(kind, path, actor), named);
        let finding = either(own.clone().filter(custom), on_the_way).or(own)?;
        Some(Finding { directory: true, ..finding })
    }

    pub(super) fn about_entry(
        &self,
        kind: Kind,
        path: &Path,
        is_directory: bool,
        actor: Option<&Actor>,
    ) -> Option<Finding> {
        let about = if is_directory { Self::about_directory } else { Self::about_path };
        about(self, kind, path, actor)
    }

    /// Whether the workload's rules bind this actor.
    fn is_own(&self, actor: &Actor) -> bool {
        let own = self.workload();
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
        let workload = self.workload();
        let mut is_program_new = false;
        let mut installs = is_package_database(name);
        match actor {
            Some(actor) if self.is_own(actor) => {
                let process = &actor.process;
                let now = || self.now.since_boot;
                let requester = Requester::of(process, &now, Reading::Allowed);
                let executable = Executable::of(&self.executables, requester);
                if ruling
                    .ignore_changes_by()
                    .iter()
                    .any(|it| executable.is_allowed_by(it, requester))
                {
                    return None;
                }
                is_program_new = !executable.is_original();
                let is_manager = |it| Executable::known(&self.executables, it).is_package_manager();
                installs |= executable.is_package_manager()
                    || process.ancestors.iter().any(|ancestor| is_manager(&ancestor.program));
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
            is_program_new,
            path: name.to_owned(),
            ..Finding::new(workload, self.plan().mode, kind, self.now.wall)
        })
    }

    /// Whether a change with no process may be that of a program whose changes to these names are ignored.
    pub(super) fn has_ignored_writer<'a>(
        &self,
        names: &[Name<impl AsRef<Path>>],
        running: impl Fn() -> &'a [ProcessRecord],
    ) -> bool {
        let is_run_by = |caller, record: &ProcessRecord| {
            let requester = Requester {
                program: &record.program,
                process: Proc(0),
                user: &|| Some(record.header.euid),
                now: &|| self.now.since_boot,
                reading: Reading::Forbidden,
            };
            Executable::of(&self.executables, requester).is_allowed_by(caller, requester)
        };
        let runs = |caller| running().iter().any(|record| is_run_by(caller, record));
        self.plan().deciding(names).all(|(ruling, _)| ruling.ignore_changes_by().iter().any(runs))
    }

    pub(super) fn report(&mut self, finding: Option<Finding>) {
        if let Some(finding) = finding {
            self.unsettled.add(finding, self.now.instant);
        }
    }

    /// Reports the creation of something that a scan has found.
    pub(super) fn report_found(&mut self, path: &Path, actor: Option<&Actor>) {
        let directory = self.coverage.index.at(path).is_some_and(|node| node.is_directory());
        let finding = self.about_path(Kind::Created, path, actor);
        self.report(finding.map(|finding| Finding { directory, ..finding }));
    }

    /// A file's size and times as they are now. `None` under overload.
    pub(super) fn glance(&self, id: FileId) -> Option<Content> {
        if self.is_overloaded {
            return None;
        }
        self.coverage.open(id).map(|(_, now)| Content::unread(&now))
    }

    /// A file as it is now, with its hash. `None` under overload, or if the budget does not allow that.
    pub(super) fn hashed(&mut self, id: FileId) -> Option<Content> {
        let size = self.glance(id)?.size;
        if !self.hash_budget.take(size, self.now.instant) {
            return None;
        }
        self.coverage.read(id)
    }

    /// Notes what a file contains now. Gives what was known of it, and what is now.
    pub(super) fn note_content(&mut self, id: FileId, now: Content) -> Option<(Content, Content)> {
        let content = &mut self.coverage.index.get_mut(id)?.content;
        // Links are counted by their own events, which may still be in the queue.
        let now = Content { links: content.links, ..now };
        Some((std::mem::replace(content, now.clone()), now))
    }

    /// Looks at a file again, and hashes it if the budget allows.
    pub(super) fn read_again(&mut self, id: FileId) -> Option<(Content, Content)> {
        let now = self.hashed(id).or_else(|| self.glance(id))?;
        self.note_content(id, now)
    }

    /// What lies at a real path, with a file's hash if that can be had.
    pub(super) fn look_at(&mut self, path: &Path) -> Option<Box<FileState>> {
        if let Some(node) = self
            .coverage
            .index
            .at(path)
            .filter(|it| !it.is_directory() && it.content.sha256.is_none())
        {
            self.read_again(node.target.id);
        }
        self.coverage.state_at(path).map(Box::new)
    }

    /// The layers whose rules a file leaves behind when it is renamed to `to`: only for another
    /// blocking rule of the same layer, and only if the renamer could have copied it anyway. So a
    /// temporary file can be put in place, and a secret cannot be moved under a laxer rule.
    pub(super) fn layers_left(
        &self,
        carried: &Carried,
        to: &Path,
        actor: Option<&Actor>,
    ) -> Vec<Layer> {
        let Coverage { needs, index, .. } = &self.coverage;
        let Some(actor) = actor else { return Vec::new() };
        // A new file may be renamed before the watcher has marked it. It has only its old path's names then.
        let names = match carried.id.and_then(|id| index.get(id)) {
            Some(node) => node.names(),
            None if carried.bindings.is_empty() => return Vec::new(),
            None => carried.bindings.iter().map(|binding| binding.name.clone()).collect(),
        };
        let now = || self.now.since_boot;
        let requester = Requester::of(&actor.process, &now, Reading::Forbidden);
        let executable = Executable::of(&self.executables, requester);
        let is_listed = |caller| executable.is_allowed_by(caller, requester);
        let may_open = |name: &Name| {
            needs.plan.rulings_of(name).all(|ruling| {
                !ruling.rule().behavior.blocks() || ruling.callers().iter().any(is_listed)
            })
        };
        if actor.workload.is_none() || (self.is_own(actor) && names.iter().all(may_open)) {
            needs.blocking_layers(&needs.aliases.bindings(&needs.plan, to)).collect()
        } else {
            Vec::new()
        }
    }
}
