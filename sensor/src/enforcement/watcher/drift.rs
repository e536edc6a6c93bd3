//! Puts `block_drift` in force in one container.
//!
//! In Protect, each mount that allows execs has a mark, and the gate decides. What no mark shows is
//! found here after the fact, from the execs that eBPF tells of: all of Monitor, a memfd, the loader's
//! argument, and a mount that is too new.

use std::{
    io,
    os::fd::{AsFd as _, OwnedFd},
    path::{Path, PathBuf},
};

use sensor_common::{Program, flag};
use sensor_kernel::{
    fanotify::{Group, Scope, mask},
    file,
    mounts::{Kind, Mount},
    root::Root,
};
use sensor_policy::{Mode, Pattern, Plan};

use crate::{
    enforcement::{
        coverage::Disk,
        features::KernelFeatures,
        provenance::{Provenance, Reading},
        verdicts::Drift,
    },
    workload::{Launched, ProgramExt as _, Tracker, launched},
};

#[derive(Default)]
pub struct DriftMarks {
    are_on: bool,
    /// Why some new programs would run, or would run unreported.
    pub gap: Option<String>,
}

/// A mount that a program could be run from.
struct Place<'a> {
    path: &'a Path,
    top: io::Result<OwnedFd>,
    group: &'a Group,
    scope: Scope,
}

/// Those that may hang come last, and each is opened only when its turn comes.
fn places<'a>(disk: &'a Disk, mounts: &'a [Mount]) -> impl Iterator<Item = Place<'a>> {
    let groups = [(Kind::Local, &disk.marks.mount_gate), (Kind::Remote, &disk.marks.remote_gate)];
    groups.into_iter().flat_map(move |(kind, group)| {
        mounts.iter().filter(move |it| it.allows_exec && it.kind == kind).filter_map(move |mount| {
            let top = disk.root.open(&mount.path);
            let is_hidden = match &top {
                Ok(top) => file::attributes(top.as_fd()).is_ok_and(|it| it.mount != mount.id),
                Err(error) => error.kind() == io::ErrorKind::NotFound,
            };
            let scope =
                if disk.own_overlay == Some(mount.id) { Scope::FileSystem } else { Scope::Mount };
            (!is_hidden).then_some(Place { path: &mount.path, top, group, scope })
        })
    })
}

impl DriftMarks {
    /// Puts on or takes off the marks for a plan, and gives what its verdicts need.
    pub fn adopt(
        &mut self,
        disk: &Disk,
        features: KernelFeatures,
        tracker: &Tracker,
        plan: &Plan,
    ) -> Drift {
        let are_wanted = plan.mode == Mode::Protect && plan.cares_for_drift();
        self.gap = (plan.cares_for_drift() && !features.has_ebpf()).then(|| {
            let lost = if are_wanted {
                "a memfd or the loader runs a new program unseen"
            } else {
                "Monitor sees no execs"
            };
            format!("without eBPF, {lost}")
        });
        if plan.drift().is_empty() && !self.are_on {
            return Drift::default();
        }
        let mounts = disk.mounts(tracker).unwrap_or_else(|| {
            self.gap = Some(
                "its mounts cannot be listed, as all of its processes have called chroot"
                    .to_owned(),
            );
            Vec::new()
        });
        let to_change = if are_wanted || self.are_on { &mounts[..] } else { &[] };
        for Place { path, top, group, scope } in places(disk, to_change) {
            if !are_wanted {
                if let Ok(top) = &top {
                    group.unmark(scope, mask::OPEN_EXEC_PERM, top.as_fd());
                }
            } else if let Err(error) =
                top.and_then(|top| group.mark(scope, mask::OPEN_EXEC_PERM, top.as_fd()))
            {
                self.gap = Some(format!(
                    "{}: cannot mark its mount: {error}",
                    sensor_text::text::path(path).escape_debug()
                ));
            }
        }
        self.are_on = are_wanted;
        let anchors =
            plan.drift().iter().flat_map(|it| it.rule().filter.patterns()).map(Pattern::anchor);
        let link = |anchor: &Path| {
            Some((disk.root.real_path(anchor).filter(|real| real != anchor)?, anchor.to_owned()))
        };
        Drift { own_overlay: disk.own_overlay, links: anchors.filter_map(link).collect() }
    }

    /// The mount that the kernel has lost the mark of, if there is one.
    pub fn unmarked(&self, disk: &Disk, tracker: &Tracker) -> Option<PathBuf> {
        if !self.are_on {
            return None;
        }
        let mounts = disk.mounts(tracker)?;
        let has_mark = |it: &Place<'_>| {
            it.top.as_ref().is_ok_and(|top| it.group.has_mark(it.scope, top.as_fd()))
        };
        places(disk, &mounts).find(|place| !has_mark(place)).map(|place| place.path.to_owned())
    }
}

/// A new program that has begun to run.
pub struct NewProgram {
    /// `None` if that is not known.
    pub path: Option<PathBuf>,
    pub is_loaded: bool,
}

/// The real path of what lies at `path`, and whether it is new. A file that is gone is new.
pub fn look_at(
    root: &Root,
    provenance: &Provenance,
    path: &Path,
    inode: Option<u64>,
) -> (PathBuf, bool) {
    let found = root.resolve(path).and_then(|fd| Ok((file::attributes(fd.as_fd())?, fd)));
    let Some((now, fd)) =
        found.ok().filter(|(now, _)| inode.is_none_or(|it| it == now.inode.number))
    else {
        return (path.to_owned(), true);
    };
    let real = file::opened_path(fd.as_fd(), &now).unwrap_or_else(|| path.to_owned());
    let came_from = provenance.of_file(Some(&real), &now, fd.as_fd(), Reading::Allowed);
    (real, !came_from.is_original())
}

/// The new file among those that an exec has run: its executable, its script or the loader's argument.
pub fn new_program(root: &Root, provenance: &Provenance, program: &Program) -> Option<NewProgram> {
    let new_at = |path: &Path, inode| {
        Some(look_at(root, provenance, path, inode)).filter(|(_, is_new)| *is_new)
    };
    if !provenance.of_time(program.executable_id().changed).is_untouched() {
        if program.flags & flag::EXE_CUT != 0 {
            return Some(NewProgram { path: None, is_loaded: false });
        } else if let Some((path, _)) = new_at(&program.path(), Some(program.inode)) {
            return Some(NewProgram { path: Some(path), is_loaded: false });
        }
    }
    // Under another root, its arguments mean other files.
    let has_our_root =
        file::attributes(root.fd()).is_ok_and(|root| root.mount == u64::from(program.root_mount));
    let absolute = |argument| if has_our_root { program.absolute(argument) } else { None };
    match launched(program)? {
        Launched::Script(script) => {
            Some(NewProgram { path: Some(new_at(&absolute(script)?, None)?.0), is_loaded: false })
        }
        Launched::Loaded(argument) => {
            let path = match argument.and_then(absolute) {
                Some(path) => Some(new_at(&path, None)?.0),
                None => None,
            };
            Some(NewProgram { path, is_loaded: true })
        }
    }
}
