//! What running programs' files were like at their exec, kept for the next sensor.
//!
//! A program is known by its file's change time. An upgrade that links, renames or deletes the file
//! sets that time anew, and /proc shows only the new one. But the kernel lets nobody write a file that
//! is being executed. So while one remembered process runs it, the file holds what it held then.

use std::{
    collections::{HashMap, HashSet},
    os::fd::AsFd as _,
    path::{Path, PathBuf},
};

use arc_swap::ArcSwap;
use sensor_common::ProcessRecord;
use serde::{Deserialize, Serialize};

use super::ProgramExt as _;
use crate::kernel::{
    file::{self, Inode},
    procfs::Proc,
    system,
};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct RunningProgram {
    pid: u32,
    /// Nanoseconds since boot.
    born: u64,
    device: u64,
    inode: u64,
    /// The file's change time and path at the exec.
    pub changed: i64,
    pub path: PathBuf,
}

fn executable_of(process: Proc) -> Option<Inode> {
    Some(file::attributes(process.follow("exe").ok()?.as_fd()).ok()?.inode)
}

impl RunningProgram {
    /// `None` if the process has moved on, or its path is not text.
    pub fn of(record: &ProcessRecord) -> Option<Self> {
        let identity = record.program.executable_id();
        let file =
            executable_of(Proc(record.header.pid)).filter(|it| it.number == identity.inode)?;
        Some(Self {
            pid: record.header.pid,
            born: record.header.born,
            device: file.device,
            inode: file.number,
            changed: identity.changed,
            path: record.program.path().to_str()?.into(),
        })
    }

    fn file(&self) -> Inode {
        Inode { device: self.device, number: self.inode }
    }

    fn still_runs(&self) -> bool {
        Proc(self.pid).lives_since(self.born) && executable_of(Proc(self.pid)) == Some(self.file())
    }
}

/// The contents of the state directory's `programs.json`.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    boot_id: String,
    programs: Vec<RunningProgram>,
}

impl Snapshot {
    fn new(programs: Vec<RunningProgram>) -> Self {
        Self { boot_id: system::boot_id().to_owned(), programs }
    }

    /// Its programs that still run, whose containers may not be armed yet, and the new among `found`.
    pub fn brought_up_to_date(&self, found: Vec<RunningProgram>) -> Self {
        let mut programs = self.programs.clone();
        programs.retain(RunningProgram::still_runs);
        let mut files: HashSet<_> = programs.iter().map(RunningProgram::file).collect();
        programs.extend(found.into_iter().filter(|program| files.insert(program.file())));
        Self::new(programs)
    }

    /// One that is missing, damaged or from another boot is empty.
    pub fn read(path: &Path) -> Self {
        let read = serde_json::from_slice::<Self>(&std::fs::read(path).unwrap_or_default());
        read.ok()
            .filter(|it| it.boot_id == system::boot_id())
            .unwrap_or_else(|| Self::new(Vec::new()))
    }
}

#[derive(Default)]
pub struct Remembered(ArcSwap<HashMap<Inode, RunningProgram>>);

impl Remembered {
    pub fn replace(&self, snapshot: &Snapshot) {
        let by_file = snapshot.programs.iter().map(|program| (program.file(), program.clone()));
        self.0.store(by_file.collect::<HashMap<_, _>>().into());
    }

    /// How an executable was, if it has had another change time and is sure to be the same inside.
    pub fn earlier_state(&self, now: &file::Attributes) -> Option<RunningProgram> {
        let programs = self.0.load();
        programs.get(&now.inode).filter(|it| it.changed != now.changed && it.still_runs()).cloned()
    }
}
