//! The files that a plan's applications stand for.
//!
//! A listed path is resolved once, inside the container, to the [`ExecutableId`] of its file. From then
//! on no path is compared, so no copy, rename or mount makes another program the listed one.

use std::{
    cell::LazyCell,
    collections::HashMap,
    io,
    os::fd::{AsFd as _, OwnedFd},
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
};

use rustix::fs::FileType;
use sensor_common::{ProcessRecord, Program};
use sensor_kernel::{
    file::{self, Inode},
    procfs::Proc,
    root::Root,
};
use sensor_policy::{Application, Plan, candidates};
use sensor_text::multi_call::{MULTI_CALL, is_multi_call};
use smallvec::SmallVec;

use super::{callers::Callers, multi_call::MultiCall};
use crate::{
    enforcement::provenance::{Provenance, Reading},
    workload::{ExecutableId, ProgramExt as _, Start},
};

/// What a file of the image is, by the image's own paths and symlinks.
#[derive(Debug, Default)]
pub(super) struct Original {
    pub applications: Vec<Application>,
    pub is_multi_call: bool,
}

#[derive(Clone, Debug)]
pub struct Executables {
    pub(super) provenance: Arc<Provenance>,
    /// Only files that the workload started with, and that were untouched when they were resolved.
    pub(super) identities: HashMap<Application, SmallVec<[ExecutableId; 1]>>,
    pub(super) multi_call: MultiCall,
    /// The same for programs that have a new change time, by the image's files. Few workloads have such a
    /// program, so this is resolved when one first does.
    originals: Arc<OnceLock<HashMap<Inode, Original>>>,
    pub callers: Callers,
}

/// The running programs that the workload started with, by the real paths that they had at their exec.
/// One that was mounted onto its path is left out.
fn original_programs(
    root: &Root,
    provenance: &Provenance,
    running: &[ProcessRecord],
) -> HashMap<PathBuf, ExecutableId> {
    let mount_of = |fd: OwnedFd| file::attributes(fd.as_fd()).ok().map(|it| it.mount);
    let original = |record: &ProcessRecord| {
        let identity = record.program.executable_id();
        let path = record.program.path();
        let mount = mount_of(Proc(record.header.pid).follow("exe").ok()?)?;
        let is_in_place = mount == mount_of(root.open(path.parent()?).ok()?)?;
        (provenance.of_time(identity.changed).is_untouched() && is_in_place)
            .then_some((path, identity))
    };
    running.iter().filter_map(original).collect()
}

impl Executables {
    /// It knows no application yet.
    pub fn empty(start: &Start, provenance: &Arc<Provenance>) -> Self {
        Self {
            provenance: Arc::clone(provenance),
            identities: HashMap::new(),
            multi_call: MultiCall::default(),
            originals: Arc::default(),
            callers: Callers::new(start.clone(), Arc::clone(provenance), MultiCall::default()),
        }
    }

    pub fn new(root: &Root, start: &Start, provenance: &Arc<Provenance>) -> Self {
        let empty = Self::empty(start, provenance);
        let found = MULTI_CALL.iter().flat_map(|name| empty.named(root, name));
        let multi_call = MultiCall(found.map(|(_, identity)| identity).collect());
        let callers = Callers::new(start.clone(), Arc::clone(provenance), multi_call.clone());
        Self { multi_call, callers, ..empty }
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
        self.originals = Arc::default();
        let running = LazyCell::new(|| original_programs(root, &self.provenance, &running()));
        let mut before = std::mem::take(&mut self.identities);
        self.callers.resolve(root, plan);
        for application in plan.callers().map(|caller| &caller.application) {
            if self.identities.contains_key(application) {
                continue;
            }
            let identities = before.remove(application).unwrap_or_else(|| {
                if *application == Application::Any {
                    return SmallVec::new();
                }
                let original = |path: PathBuf| {
                    let there =
                        self.at(root, &path).filter(|identity| self.is_untouched(identity.changed));
                    there.or_else(|| running.get(&self.real_path(root, &path)?).copied())
                };
                candidates(application.as_str()).filter_map(original).collect()
            });
            self.identities.insert(application.clone(), identities);
        }
    }

    /// Notes when the container was let go, in nanoseconds since boot.
    pub fn note_release(&mut self, at: u64) {
        self.callers.began = at;
    }

    fn is_untouched(&self, changed: i64) -> bool {
        self.provenance.of_time(changed).is_untouched()
    }

    /// What each of the image's files is. `None` if that cannot be found out just now.
    pub(super) fn originals(&self, reading: Reading) -> Option<&HashMap<Inode, Original>> {
        if reading == Reading::Allowed && self.originals.get().is_none() {
            // If another thread was quicker, it has found the same.
            let _ = self.originals.set(self.find_originals().ok()?);
        }
        self.originals.get()
    }

    fn find_originals(&self) -> io::Result<HashMap<Inode, Original>> {
        let files =
            |name| candidates(name).filter_map(|it| self.provenance.file_in_image(&it).transpose());
        let mut originals = HashMap::<_, Original>::new();
        for application in self.identities.keys() {
            for file in files(application.as_str()) {
                originals.entry(file?).or_default().applications.push(application.clone());
            }
        }
        for file in MULTI_CALL.into_iter().flat_map(files) {
            originals.entry(file?).or_default().is_multi_call = true;
        }
        Ok(originals)
    }

    /// The file that a path leads to, unless the path was pointed at it after the start.
    pub(super) fn at(&self, root: &Root, path: &Path) -> Option<ExecutableId> {
        let identity = |fd: OwnedFd| Some(ExecutableId::from(&file::attributes(fd.as_fd()).ok()?));
        let entry = identity(root.resolve_entry(path).ok()?)?;
        if self.is_untouched(entry.changed) { identity(root.resolve(path).ok()?) } else { None }
    }

    /// The real path that a path led to at the start, whatever lies there now.
    fn real_path(&self, root: &Root, path: &Path) -> Option<PathBuf> {
        let entry = root.resolve_entry(path).and_then(|entry| file::attributes(entry.as_fd()));
        match entry {
            Ok(link) if link.kind == FileType::Symlink && self.is_untouched(link.changed) => {
                root.real_path(path)
            }
            _ => Some(root.real_path(path.parent()?)?.join(path.file_name()?)),
        }
    }

    pub(super) fn named(
        &self,
        root: &Root,
        name: &str,
    ) -> impl Iterator<Item = (PathBuf, ExecutableId)> {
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
        let mut files = Vec::from_iter(own);
        if is_bare {
            files.extend(self.multi_call.0.iter().map(|id| (*id, true)));
        }
        files
    }

    /// Whether a path in the plan stands for this program's file.
    pub fn lists(&self, program: &Program) -> bool {
        self.identities.values().any(|identities| identities.contains(&program.executable_id()))
    }

    pub fn lists_any(&self) -> bool {
        self.identities.values().any(|identities| !identities.is_empty())
    }
}
