//! A process, and the readings of the program record that the kernel keeps for it.

use std::{
    ffi::{OsStr, OsString},
    os::unix::ffi::{OsStrExt as _, OsStringExt as _},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use bytemuck::Zeroable as _;
use sensor_common::{EXE_COMPONENT, EXE_LIMIT, Header, PathBytes, Program, UNKNOWN_CWD, flag};
use sensor_kernel::{
    cgroupfs::CgroupId,
    file::{Attributes, nanoseconds},
    procfs::Proc,
};

/// How many ancestors a process remembers.
pub const ANCESTORS: usize = 8;

/// One state of one executable file. Writing, replacing, renaming or linking the file gives it
/// another, and no process can set a change time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ExecutableId {
    pub inode: u64,
    /// Nanoseconds since the epoch.
    pub changed: i64,
}

impl From<&Attributes> for ExecutableId {
    fn from(file: &Attributes) -> Self {
        Self { inode: file.inode.number, changed: file.changed }
    }
}

/// The record that eBPF makes of an executable, with nothing of its process.
pub fn program_of(attributes: &Attributes, path: &Path) -> Program {
    let mut program = Program {
        inode: attributes.inode.number,
        changed_sec: attributes.changed.div_euclid(1_000_000_000),
        changed_nsec: attributes.changed.rem_euclid(1_000_000_000) as u32,
        cwd_len: UNKNOWN_CWD,
        ..Program::zeroed()
    };
    if !write_path(path, &mut program.exe, &mut program.exe_len) {
        program.flags = flag::EXE_CUT;
    }
    program
}

/// In the form that eBPF uses. False if its top does not fit.
fn write_path(path: &Path, bytes: &mut PathBytes, used: &mut u16) -> bool {
    *bytes = [0; _];
    *used = 0;
    for name in path.ancestors().filter_map(Path::file_name) {
        let at = usize::from(*used);
        if at >= EXE_LIMIT {
            return false;
        }
        let len = name.len().min(EXE_COMPONENT - 1);
        for (to, from) in bytes.iter_mut().skip(at).zip(name.as_encoded_bytes()).take(len) {
            *to = *from;
        }
        *used += len as u16 + 1;
    }
    true
}

fn components(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    bytes.rsplit(|byte| *byte == 0).filter(|name| !name.is_empty())
}

/// A path that eBPF has written.
pub fn path_of(bytes: &PathBytes, len: u16) -> PathBuf {
    let names = components(bytes.get(..len.into()).unwrap_or_default());
    OsString::from_vec(names.flat_map(|name| [b"/", name]).flatten().copied().collect()).into()
}

/// Makes it the record of an exec with these arguments, each of which ends in NUL.
pub fn set_exec(program: &mut Program, arguments: &[u8], directory: Option<&Path>) {
    let len = arguments.len().min(program.args.len());
    for (to, from) in program.args.iter_mut().zip(arguments) {
        *to = *from;
    }
    program.args_len = len as u16;
    program.flags |= flag::ARGS_AT_EXEC;
    if !directory.is_some_and(|path| write_path(path, &mut program.cwd, &mut program.cwd_len)) {
        program.cwd_len = UNKNOWN_CWD;
    }
}

fn until_nul(bytes: &[u8]) -> &[u8] {
    bytes.split(|byte| *byte == 0).next().unwrap_or(bytes)
}

pub trait ProgramExt {
    fn executable_id(&self) -> ExecutableId;
    /// The cgroups that it belongs to, outermost first.
    fn homes(&self) -> impl Iterator<Item = CgroupId>;
    fn name(&self) -> &[u8];
    fn file_name(&self) -> &[u8];
    /// The executable's path in its own mount namespace. One that was too long begins with `...`.
    fn path(&self) -> PathBuf;
    /// The arguments that were kept, each with its NUL unless it was cut.
    fn arguments(&self) -> impl Iterator<Item = &[u8]>;
    /// The applet that a multi-call binary would run, given these arguments.
    fn applet(&self) -> Option<&[u8]>;
    /// Its working directory at the exec, if that is known.
    fn directory(&self) -> Option<PathBuf>;
    /// The file that a path among its arguments names, by its text.
    fn absolute(&self, argument: &[u8]) -> Option<PathBuf>;
}

impl ProgramExt for Program {
    fn executable_id(&self) -> ExecutableId {
        ExecutableId {
            inode: self.inode,
            changed: nanoseconds(self.changed_sec, self.changed_nsec),
        }
    }

    fn homes(&self) -> impl Iterator<Item = CgroupId> {
        self.home.iter().take_while(|id| **id != 0).copied().map(CgroupId)
    }

    fn name(&self) -> &[u8] {
        until_nul(&self.comm)
    }

    fn file_name(&self) -> &[u8] {
        until_nul(self.exe.get(..self.exe_len.into()).unwrap_or_default())
    }

    fn path(&self) -> PathBuf {
        let mut path = OsString::from(if self.flags & flag::EXE_CUT == 0 { "" } else { "..." });
        path.push(path_of(&self.exe, self.exe_len));
        path.into()
    }

    fn arguments(&self) -> impl Iterator<Item = &[u8]> {
        self.args.get(..self.args_len.into()).unwrap_or_default().split_inclusive(|byte| *byte == 0)
    }

    fn applet(&self) -> Option<&[u8]> {
        sensor_text::multi_call::applet(self.arguments())
    }

    fn directory(&self) -> Option<PathBuf> {
        let mut path = PathBuf::from("/");
        for name in components(self.cwd.get(..self.cwd_len.into())?) {
            // A name that fills its room may have been cut.
            path.push(OsStr::from_bytes(Some(name).filter(|it| it.len() < EXE_COMPONENT - 1)?));
        }
        Some(path)
    }

    fn absolute(&self, argument: &[u8]) -> Option<PathBuf> {
        let path = Path::new(OsStr::from_bytes(argument));
        let path = if path.is_absolute() { path.to_owned() } else { self.directory()?.join(path) };
        Some(path.components().collect())
    }
}

#[derive(Clone, Debug)]
pub struct Ancestor {
    pub pid: u32,
    pub program: Arc<Program>,
}

/// A process while it runs one program: an exec begins another `Process` of the same pid.
#[derive(Debug)]
pub struct Process {
    pub pid: u32,
    /// Nanoseconds since boot.
    pub born: u64,
    /// The time of the fork or exec that began it; zero if that was before the sensor.
    pub began: u64,
    pub program: Arc<Program>,
    /// The parent first, each as it was at the fork.
    pub ancestors: Arc<[Ancestor]>,
    /// The real and the effective user id.
    users: AtomicU64,
    ended: AtomicBool,
}

fn pack(header: &Header) -> u64 {
    u64::from(header.uid) << 32 | u64::from(header.euid)
}

impl Process {
    pub fn new(header: &Header, program: Arc<Program>, ancestors: Arc<[Ancestor]>) -> Self {
        let Header { pid, born, time: began, .. } = *header;
        Self {
            pid,
            born,
            began,
            program,
            ancestors,
            users: pack(header).into(),
            ended: false.into(),
        }
    }

    /// The ancestors of a child of this process.
    pub fn line(&self) -> Arc<[Ancestor]> {
        let own = Ancestor { pid: self.pid, program: Arc::clone(&self.program) };
        [own].into_iter().chain(self.ancestors.iter().cloned()).take(ANCESTORS).collect()
    }

    /// `exit` has the last user ids, where the process ended rather than began another program.
    pub fn end(&self, exit: Option<&Header>) {
        self.ended.store(true, Relaxed);
        if let Some(exit) = exit {
            self.users.store(pack(exit), Relaxed);
        }
    }

    /// The real and the effective user id. No tracepoint tells of `setuid`, so /proc is asked
    /// about a process that still runs. Not for the gate.
    pub fn users(&self) -> (u32, u32) {
        let live = || {
            let status = Proc(self.pid).status()?;
            Proc(self.pid).stat()?.was_born_at(self.born).then_some((status.uid, status.euid))
        };
        if !self.ended.load(Relaxed)
            && let Some(users) = live()
        {
            return users;
        }
        let users = self.users.load(Relaxed);
        ((users >> 32) as u32, users as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_applet_is_the_one_that_the_binary_itself_would_choose() {
        for (arguments, expected) in [
            ("/bin/cat\0/head\0", Some("cat")),
            ("-sh\0", Some("sh")),
            ("/bin/busybox\0/x/head\0cat\0", Some("head")),
            ("busybox-cat\0head\0", Some("head")),
            ("coreutils\0--coreutils-prog-shebang=cat\0", Some("cat")),
            ("busybox\0", None),
            ("/cut/just/after/cat", None),
            ("", None),
        ] {
            let mut program = Program { args_len: arguments.len() as u16, ..Program::zeroed() };
            program.args[..arguments.len()].copy_from_slice(arguments.as_bytes());
            assert_eq!(program.applet(), expected.map(str::as_bytes), "{arguments:?}");
        }
    }
}
