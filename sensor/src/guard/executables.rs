//! Whether a process is a listed application.
//!
//! A listed path is resolved once, inside the container, to the [`ExecutableId`] of its file. From then
//! on no path is compared, so no copy, rename or mount makes another program the listed one.

use std::{
    cell::LazyCell,
    collections::HashMap,
    os::fd::{AsFd as _, OwnedFd},
    path::{Path, PathBuf},
};

use rustix::fs::FileType;
use sensor_common::{ProcessRecord, Program};
use smallvec::SmallVec;

use crate::{
    kernel::{file, procfs::Proc, root::Root},
    policy::{
        Application, MULTI_CALL, PROGRAM_DIRECTORIES, Plan, is_multi_call, is_package_manager,
    },
    workload::{ExecutableId, ProgramExt as _},
};

#[derive(Clone, Debug)]
pub struct Executables {
    /// When the workload started. A file that changed since then is no listed application.
    started: i64,
    identities: HashMap<Application, SmallVec<[ExecutableId; 1]>>,
    /// Multi-call binaries. Their applets may be hard links, so their names alone do not tell.
    multi_call: Vec<ExecutableId>,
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
    pub fn empty(started: i64) -> Self {
        Self { started, identities: HashMap::new(), multi_call: Vec::new() }
    }

    pub fn new(root: &Root, started: i64) -> Self {
        let mut found = Self::empty(started);
        found.multi_call = MULTI_CALL
            .iter()
            .flat_map(|name| found.named(root, name))
            .map(|(_, identity)| identity)
            .collect();
        found
    }

    /// Resolves the plan's applications. Those resolved before stay as they were, so that a
    /// running program keeps its allowance when its file is replaced. For one that was replaced
    /// earlier still, the workload's `running` processes tell which file it was.
    pub fn resolve(
        &mut self,
        root: &Root,
        plan: &Plan,
        running: impl FnOnce() -> Vec<ProcessRecord>,
    ) {
        let started = self.started;
        let running = LazyCell::new(|| original_programs(root, started, &running()));
        let mut before = std::mem::take(&mut self.identities);
        for application in plan
            .rulings()
            .iter()
            .flat_map(|ruling| ruling.applications().chain(ruling.ignore_changes_by()))
        {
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
                self.candidates(application.as_str()).filter_map(original).collect()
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
        self.candidates(name)
            .filter_map(|path| self.at(root, &path).map(|identity| (path, identity)))
    }

    /// Where a program of this path or name may be.
    pub fn candidates(&self, application: &str) -> impl Iterator<Item = PathBuf> {
        let directories = if application.contains('/') { &["/"][..] } else { &PROGRAM_DIRECTORIES };
        directories.iter().map(move |directory| Path::new(directory).join(application))
    }

    /// Whether a path in the plan stands for this program's file.
    pub fn lists(&self, program: &Program) -> bool {
        self.identities.values().any(|identities| identities.contains(&program.executable_id()))
    }

    pub fn lists_any(&self) -> bool {
        self.identities.values().any(|identities| !identities.is_empty())
    }

    pub fn is_original(&self, program: &Program) -> bool {
        program.executable_id().changed < self.started
    }

    fn is_multi_call(&self, program: &Program) -> bool {
        is_multi_call(program.file_name()) || self.multi_call.contains(&program.executable_id())
    }

    /// The gate calls this: it neither allocates nor asks the kernel.
    pub fn is(&self, program: &Program, application: &Application) -> bool {
        let name = application.file_name();
        let same_file = || {
            self.identities
                .get(application)
                .is_some_and(|identities| identities.contains(&program.executable_id()))
        };
        let bare = matches!(application, Application::Name(_));
        match application {
            Application::Any => true,
            _ if !self.is_original(program) => false,
            _ if self.is_multi_call(program) && !is_multi_call(name) => {
                program.applet() == Some(name) && (bare || same_file())
            }
            _ => (bare && program.file_name() == name) || same_file(),
        }
    }

    /// The entry that would allow this program and no other, if there can be one.
    pub fn application_for(&self, root: &Root, program: &Program) -> Option<Application> {
        let identity = program.executable_id();
        let path = program.path();
        let path = if self.is_multi_call(program) {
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
            Some(path).filter(|path| self.at(root, path) == Some(identity))?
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
            Some(applet) if self.is_multi_call(program) => applet,
            _ if python => program.name(),
            _ => program.file_name(),
        };
        // The manager may be among the packages that it upgrades, so its identity is not asked.
        is_package_manager(name)
            && (python || self.is_original(program) || program.path().starts_with("/usr"))
    }
}
