//! The programs that have a new change time, as after `chown` or `chmod`, and still the image's contents.

use std::{
    collections::HashMap,
    os::fd::{AsFd as _, OwnedFd},
    path::PathBuf,
    sync::Arc,
};

use parking_lot::Mutex;
use sensor_common::Program;
use sensor_kernel::{file, procfs::Proc, root::Root};
use sensor_policy::{Application, candidates};
use sensor_text::multi_call::MULTI_CALL;

use crate::{
    enforcement::provenance::Image,
    workload::{ExecutableId, ProgramExt as _},
};

const MAX_REMEMBERED: usize = 1024;

type ProgramKey = (ExecutableId, PathBuf);

/// What such a program is, by the image's own paths and symlinks.
#[derive(Debug)]
pub struct Original {
    pub applications: Vec<Application>,
    pub is_multi_call: bool,
}

/// What was found under one plan. `None` stands for a program that is not the image's.
#[derive(Debug)]
pub struct Restored {
    pub image: Arc<Image>,
    pub root: Arc<Root>,
    found: Mutex<HashMap<ProgramKey, Option<Arc<Original>>>>,
}

impl Restored {
    pub fn new(image: Arc<Image>, root: Arc<Root>) -> Self {
        Self { image, root, found: Mutex::default() }
    }

    /// `None` until it has been compared. It reads no disk.
    pub fn known(&self, program: &Program) -> Option<Option<Arc<Original>>> {
        self.found.lock().get(&(program.executable_id(), program.path())).cloned()
    }

    /// While a process runs the file, nobody can write it. After that, it must have its change time still.
    fn file_of(&self, program: &Program, process: Proc) -> Option<(OwnedFd, file::Attributes)> {
        let with_attributes = |fd: OwnedFd| file::attributes(fd.as_fd()).ok().map(|now| (fd, now));
        let running = process.follow("exe").ok().and_then(with_attributes);
        running.filter(|(_, now)| now.inode.number == program.inode).or_else(|| {
            let there = self.root.open(&program.path()).ok().and_then(with_attributes);
            there.filter(|(_, now)| ExecutableId::from(now) == program.executable_id())
        })
    }

    /// Compares a process's program with the image's, and finds out which of these applications it is.
    pub fn compare<'a>(
        &self,
        program: &Program,
        process: Proc,
        listed: impl Iterator<Item = &'a Application>,
    ) {
        if self.known(program).is_some() {
            return;
        }
        let path = program.path();
        let Some((file, now)) = self.file_of(program, process) else { return };
        let is_same = self.image.has(&path, &now, file.as_fd());
        // A comparison that has failed, or has met another `chmod`, is tried again.
        if !is_same
            && (self.image.remembered(&path, &now).is_none()
                || now.changed != program.executable_id().changed)
        {
            return;
        }
        let original = is_same.then(|| self.image.file_at(&path)).flatten().map(|inode| {
            let leads_to_it =
                |name: &str| candidates(name).any(|it| self.image.file_at(&it) == Some(inode));
            Arc::new(Original {
                applications: listed.filter(|it| leads_to_it(it.as_str())).cloned().collect(),
                is_multi_call: MULTI_CALL.into_iter().any(leads_to_it),
            })
        });
        let mut found = self.found.lock();
        if found.len() >= MAX_REMEMBERED {
            found.clear();
        }
        found.insert((program.executable_id(), path), original);
    }
}
