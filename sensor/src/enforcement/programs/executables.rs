//! Whether a process is a listed application.
//!
//! A listed path is resolved once, inside the container, to the [`ExecutableId`] of its file. From then
//! on no path is compared, so no copy, rename or mount makes another program the listed one.

use std::{
    cell::LazyCell,
    collections::HashMap,
    os::fd::{AsFd as _, OwnedFd},
    path::{Path, PathBuf},
    sync::Arc,
};

use rustix::fs::FileType;
use sensor_common::{ProcessRecord, Program};
use sensor_kernel::{file, procfs::Proc, root::Root};
use sensor_policy::{Application, Caller, Plan, candidates, is_package_manager};
use sensor_text::multi_call::{MULTI_CALL, is_multi_call};
use smallvec::SmallVec;

use super::{
    callers::{Callers, Requester},
    multi_call::MultiCall,
    restored::{Original, Restored},
};
use crate::{
    enforcement::provenance::Image,
    workload::{ExecutableId, ProgramExt as _, Workload},
};

#[derive(Clone, Debug)]
pub struct Executables {
    /// When the workload started. A file that changed since then is no listed application, unless it is
    /// among the `restored`.
    started: i64,
    identities: HashMap<Application, SmallVec<[ExecutableId; 1]>>,
    multi_call: MultiCall,
    /// `None` where there is no image to compare with.
    restored: Option<Arc<Restored>>,
    pub callers: Callers,
}

/// The running programs that the workload started with, by the real paths that they had at their exec.
/// One that was mounted onto its path is left out.
fn original_programs(
    root: &Root,
    started: i64,
    running: &[ProcessRecord],
) -> HashMap<PathBuf, ExecutableId> {
    let mount_of = |fd: OwnedFd| file::attributes(fd.as_fd()).ok().map(|it| it.mount);
    let original = |record: &ProcessRecord| {
        let identity = record.program.executable_id();
        let path = record.program.path();
        let mount = mount_of(Proc(record.header.pid).follow("exe").ok()?)?;
        let is_in_place = mount == mount_of(root.open(path.parent()?).ok()?)?;
        (identity.changed < started && is_in_place).then_some((path, identity))
    };
    running.iter().filter_map(original).collect()
}

impl Executables {
    /// It knows no application yet.
    pub fn empty(workload: &Workload) -> Self {
        let started = workload.started;
        let callers = Callers::new(workload.start.clone(), started, MultiCall::default());
        Self {
            started,
            identities: HashMap::new(),
            multi_call: MultiCall::default(),
            restored: None,
            callers,
        }
    }

    pub fn new(root: &Root, workload: &Workload) -> Self {
        let empty = Self::empty(workload);
        let found = MULTI_CALL.iter().flat_map(|name| empty.named(root, name));
        let multi_call = MultiCall(found.map(|(_, identity)| identity).collect());
        let callers = Callers::new(workload.start.clone(), workload.started, multi_call.clone());
        Self { multi_call, callers, ..empty }
    }

    /// Resolves the plan's applications. Those resolved before stay as they were, so that a
    /// running program keeps its allowance when its file is replaced. For one that was replaced
    /// earlier still, the workload's `running` processes tell which file it was.
    pub fn resolve(
        &mut self,
        root: &Root,
        plan: &Plan,
        image: Option<&Arc<Image>>,
        running: impl FnOnce() -> Vec<ProcessRecord>,
    ) {
        let kept_root = || Some(Arc::clone(&self.restored.as_ref()?.root));
        self.restored = image.and_then(|image| {
            let root = kept_root().or_else(|| root.try_clone().ok().map(Arc::new))?;
            Some(Arc::new(Restored::new(Arc::clone(image), root)))
        });
        let started = self.started;
        let running = LazyCell::new(|| original_programs(root, started, &running()));
        let mut before = std::mem::take(&mut self.identities);
        self.callers.resolve(root, plan, image);
        let ignored = plan.rulings().iter().flat_map(|ruling| ruling.ignore_changes_by());
        for application in plan.callers().map(|caller| &caller.application).chain(ignored) {
            if self.identities.contains_key(application) {
                continue;
            }
            let identities = before.remove(application).unwrap_or_else(|| {
                if *application == Application::Any {
                    return SmallVec::new();
                }
                let original = |path: PathBuf| {
                    let there = self.at(root, &path).filter(|identity| identity.changed < started);
                    there.or_else(|| running.get(&self.real_path(root, &path)?).copied())
                };
                candidates(application.as_str()).filter_map(original).collect()
            });
            self.identities.insert(application.clone(), identities);
        }
    }

    /// The file that a path leads to, unless the path was pointed at it after the start.
    fn at(&self, root: &Root, path: &Path) -> Option<ExecutableId> {
        let identity = |fd: OwnedFd| Some(ExecutableId::from(&file::attributes(fd.as_fd()).ok()?));
        let entry = identity(root.resolve_entry(path).ok()?)?;
        if entry.changed < self.started { identity(root.resolve(path).ok()?) } else { None }
    }

    /// The real path that a path led to at the start, whatever lies there now.
    fn real_path(&self, root: &Root, path: &Path) -> Option<PathBuf> {
        let entry = root.resolve_entry(path).and_then(|entry| file::attributes(entry.as_fd()));
        match entry {
            Ok(link) if link.kind == FileType::Symlink && link.changed < self.started => {
                root.real_path(path)
            }
            _ => Some(root.real_path(path.parent()?)?.join(path.file_name()?)),
        }
    }

    fn named(&self, root: &Root, name: &str) -> impl Iterator<Item = (PathBuf, ExecutableId)> {
        candidates(name).filter_map(|path| self.at(root, &path).map(|identity| (path, identity)))
    }

    /// The files that an entry stands for, each with whether the entry is only one of its applets. A bare
    /// name may also be an applet of any multi-call binary.
    pub fn files_of(&self, root: &Root, application: &Application) -> Vec<(ExecutableId, bool)> {
        let leads_to_multi_call = candidates(application.as_str()).any(|path| {
            root.real_path(&path).is_some_and(|real| {
                real.file_name().is_some_and(|it| is_multi_call(it.as_encoded_bytes()))
            })
        });
        let may_be_applet = !is_multi_call(application.file_name());
        let own = self.identities.get(application).into_iter().flatten();
        let own = own.map(|id| {
            (*id, may_be_applet && (leads_to_multi_call || self.multi_call.0.contains(id)))
        });
        let is_bare = matches!(application, Application::Name(_)) && may_be_applet;
        own.chain(self.multi_call.0.iter().filter(|_| is_bare).map(|id| (*id, true))).collect()
    }

    /// Whether a path in the plan stands for this program's file.
    pub fn lists(&self, program: &Program) -> bool {
        self.identities.values().any(|identities| identities.contains(&program.executable_id()))
    }

    pub fn lists_any(&self) -> bool {
        self.identities.values().any(|identities| !identities.is_empty())
    }

    fn has_changed(&self, program: &Program) -> bool {
        program.executable_id().changed >= self.started
    }

    fn restored(&self, program: &Program) -> Option<Arc<Original>> {
        self.restored.as_ref().filter(|_| self.has_changed(program))?.known(program)?
    }

    pub fn is_original(&self, program: &Program) -> bool {
        !self.has_changed(program) || self.restored(program).is_some()
    }

    /// Whether [`compare`](Self::compare) could turn a verdict on this program.
    pub fn has_to_compare(&self, program: &Program) -> bool {
        let Some(restored) = &self.restored else { return false };
        (self.has_changed(program) && restored.known(program).is_none())
            || self.callers.uncompared_files(|it| self.is(program, it)).next().is_some()
    }

    /// Compares a process's executable and scripts with the image's, if they have a new change time. That
    /// reads the disk.
    pub fn compare(&self, program: &Program, process: u32) {
        let Some(restored) = &self.restored else { return };
        if self.has_changed(program) {
            restored.compare(program, Proc(process), self.identities.keys());
        }
        for path in self.callers.uncompared_files(|it| self.is(program, it)) {
            if let Ok(file) = restored.root.open(path)
                && let Ok(now) = file::attributes(file.as_fd())
            {
                restored.image.has(path, &now, file.as_fd());
            }
        }
    }

    /// The gate calls this. It never asks the kernel, and allocates only for a program that has changed.
    pub fn is(&self, program: &Program, application: &Application) -> bool {
        let name = application.file_name();
        let restored = self.restored(program);
        let same_file = || match &restored {
            Some(original) => original.applications.contains(application),
            None => self
                .identities
                .get(application)
                .is_some_and(|it| it.contains(&program.executable_id())),
        };
        let is_applet = || {
            let is_one = self.multi_call.is_run_by(program)
                || restored.as_ref().is_some_and(|it| it.is_multi_call);
            is_one && !is_multi_call(name)
        };
        let bare = matches!(application, Application::Name(_));
        match application {
            Application::Any => true,
            _ if self.has_changed(program) && restored.is_none() => false,
            _ if is_applet() => program.applet() == Some(name) && (bare || same_file()),
            _ => (bare && program.file_name() == name) || same_file(),
        }
    }

    /// Whether an entry of a rule holds for a process.
    pub fn allows(&self, caller: &Caller, requester: Requester<'_>) -> bool {
        self.is(requester.program, &caller.application)
            && (caller.is_bare() || self.callers.mismatch(caller, requester).is_none())
    }

    /// How many of a program's arguments, with its name, some entry of the plan has too.
    pub fn matched_arguments(&self, plan: &Plan, program: &Program) -> usize {
        let matching = plan.callers().filter(|caller| {
            !caller.args.is_empty()
                && self.is(program, &caller.application)
                && !self.callers.lacks_facts(caller, program)
                && self.callers.arguments_mismatch(caller, program).is_none()
        });
        matching
            .map(|it| self.multi_call.name_length(program, &it.application) + it.args.len())
            .max()
            .unwrap_or(0)
    }

    /// The entry that would allow this program and no other, if there can be one.
    pub fn application_for(&self, root: &Root, program: &Program) -> Option<Application> {
        let identity = program.executable_id();
        let path = program.path();
        let restored = self.restored(program);
        let path = if self.multi_call.is_run_by(program)
            || restored.as_ref().is_some_and(|it| it.is_multi_call)
        {
            let applet = str::from_utf8(program.applet()?)
                .ok()
                .filter(|applet| !is_multi_call(applet.as_bytes()))?;
            let beside = Some(path.with_file_name(applet))
                .filter(|beside| self.at(root, beside) == Some(identity));
            let usual = || {
                self.named(root, applet).find(|(_, found)| *found == identity).map(|(path, _)| path)
            };
            beside.or_else(usual).unwrap_or_else(|| applet.into())
        } else {
            Some(path).filter(|path| restored.is_some() || self.at(root, path) == Some(identity))?
        };
        let written = path.to_str()?;
        Application::parse(written).ok().filter(|application| {
            self.is_original(program)
                && *application != Application::Any
                && application.as_str() == written
        })
    }

    /// yum and dnf are scripts, which only their process's name tells from other Python.
    pub fn is_package_manager(&self, program: &Program) -> bool {
        let python = program.file_name().windows(6).any(|part| part == b"python");
        let name = match program.applet() {
            Some(applet) if self.multi_call.is_run_by(program) => applet,
            _ if python => program.name(),
            _ => program.file_name(),
        };
        // The manager may be among the packages that it upgrades, so its identity is not asked.
        is_package_manager(name)
            && (python || self.is_original(program) || program.path().starts_with("/usr"))
    }
}
