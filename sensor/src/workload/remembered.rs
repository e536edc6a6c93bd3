//! What running programs and their files were like at their exec, kept for the next sensor.
//!
//! A program is known by its file's change time. An upgrade that links, renames or deletes the file
//! sets that time anew, and /proc shows only the new one. But the kernel lets nobody write a file that
//! is being executed. So while one remembered process runs it, the file contains what it contained then.

use std::{
    collections::{HashMap, HashSet},
    os::fd::AsFd as _,
    path::{Path, PathBuf},
};

use arc_swap::ArcSwap;
use sensor_common::ProcessRecord;
use sensor_kernel::{
    file::{self, Inode},
    procfs::{Proc, is_same_tick},
    system,
};
use serde::{Deserialize, Serialize};

use super::{ProgramExt as _, Start, set_exec};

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

/// What eBPF has recorded of a process under a rule with `callers`. /proc cannot tell it again.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct RunningCaller {
    pid: u32,
    born: u64,
    /// That of its executable.
    inode: u64,
    entry_pid: u32,
    entry_born: u64,
    /// Only as far as the policy has them too, as the rest may be secret. Each ends in NUL.
    arguments: Option<String>,
    directory: Option<String>,
    root_mount: u32,
    /// Only a container's first process has it: where the container began.
    start_directory: Option<String>,
}

impl RunningCaller {
    /// `arguments` is how many to keep, counted with the program's name.
    pub fn of(
        ProcessRecord { header, program }: &ProcessRecord,
        arguments: usize,
        start: &Start,
    ) -> Self {
        let kept = Vec::from_iter(program.arguments().take(arguments)).concat();
        let start_directory = if header.pid == start.pid { start.directory.as_ref() } else { None };
        Self {
            pid: header.pid,
            born: header.born,
            inode: program.inode,
            entry_pid: program.entry_pid,
            entry_born: program.entry_born,
            arguments: String::from_utf8(kept).ok().filter(|kept| !kept.is_empty()),
            directory: program.directory().and_then(|path| Some(path.to_str()?.to_owned())),
            root_mount: program.root_mount,
            start_directory: start_directory.and_then(|path| Some(path.to_str()?.to_owned())),
        }
    }
}

/// The contents of the state directory's `programs.json`.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    boot_id: String,
    programs: Vec<RunningProgram>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    callers: Vec<RunningCaller>,
}

impl Snapshot {
    fn new(programs: Vec<RunningProgram>) -> Self {
        Self { boot_id: system::boot_id().to_owned(), programs, callers: Vec::new() }
    }

    /// Its programs that still run, whose containers may not be armed yet, and the new among `found`.
    pub fn brought_up_to_date(
        &self,
        found: Vec<RunningProgram>,
        mut callers: Vec<RunningCaller>,
    ) -> Self {
        let mut programs = self.programs.clone();
        programs.retain(RunningProgram::still_runs);
        let mut files: HashSet<_> = programs.iter().map(RunningProgram::file).collect();
        programs.extend(found.into_iter().filter(|program| files.insert(program.file())));
        let pids: HashSet<_> = callers.iter().map(|caller| caller.pid).collect();
        let is_kept =
            |it: &&RunningCaller| !pids.contains(&it.pid) && Proc(it.pid).lives_since(it.born);
        callers.extend(self.callers.iter().filter(is_kept).cloned());
        callers.sort_by_key(|caller| caller.pid);
        Self { callers, ..Self::new(programs) }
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
pub struct Remembered {
    programs: ArcSwap<HashMap<Inode, RunningProgram>>,
    callers: ArcSwap<HashMap<u32, RunningCaller>>,
}

impl Remembered {
    pub fn replace(&self, snapshot: &Snapshot) {
        let by_file = snapshot.programs.iter().map(|program| (program.file(), program.clone()));
        self.programs.store(by_file.collect::<HashMap<_, _>>().into());
        let by_pid = snapshot.callers.iter().map(|caller| (caller.pid, caller.clone()));
        self.callers.store(by_pid.collect::<HashMap<_, _>>().into());
    }

    /// Gives a record that was read from /proc what an earlier sensor knew of its process.
    pub fn restore(&self, ProcessRecord { header, program }: &mut ProcessRecord) {
        let callers = self.callers.load();
        let Some(known) = callers.get(&header.pid).filter(|it| is_same_tick(it.born, header.born))
        else {
            return;
        };
        program.entry_pid = known.entry_pid;
        program.entry_born = known.entry_born;
        if let Some(arguments) = &known.arguments
            && known.inode == program.inode
        {
            set_exec(program, arguments.as_bytes(), known.directory.as_deref().map(Path::new));
            program.root_mount = known.root_mount;
        }
    }

    /// The working directory that a container had when an earlier sensor saw this first process.
    pub fn start_directory(&self, pid: u32, born: u64) -> Option<PathBuf> {
        let callers = self.callers.load();
        let known = callers.get(&pid).filter(|it| is_same_tick(it.born, born))?;
        known.start_directory.as_ref().map(PathBuf::from)
    }

    /// How an executable was, if it has had another change time and is sure to be the same inside.
    pub fn earlier_state(&self, now: &file::Attributes) -> Option<RunningProgram> {
        let programs = self.programs.load();
        programs.get(&now.inode).filter(|it| it.changed != now.changed && it.still_runs()).cloned()
    }
}
