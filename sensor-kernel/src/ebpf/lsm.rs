//! The LSM programs and their maps. They are attached when a rule first needs them.

use std::{
    io,
    os::fd::{AsFd as _, AsRawFd as _, BorrowedFd},
    sync::OnceLock,
};

use anyhow::{Context as _, Result, bail};
use aya::{
    Btf, Ebpf,
    programs::{self, RawTracePoint, RawTracePointRunOptions, TestRun as _},
};
use parking_lot::Mutex;
use rustix::fs::MemfdFlags;
use sensor_common::locks::{
    CONDITIONS, Condition, Container, File, Lock, PROBE_ERRORS, Slot, Subject,
};

use super::table::Table;
use crate::{cgroupfs::CgroupId, file::by_descriptor};

/// It answers probes, so both sets need it.
const PROBED: &str = "inode_removexattr";
/// Linux 6.2 split these off from `path_truncate` and from the hooks of extended attributes.
const SINCE_6_2: [&str; 3] = ["file_truncate", "inode_set_acl", "inode_remove_acl"];
const OF_CHANGES: [&str; 12] = [
    "inode_free_security",
    "inode_setxattr",
    "path_chmod",
    "path_chown",
    "path_link",
    "path_mkdir",
    "path_mknod",
    "path_rename",
    "path_rmdir",
    "path_symlink",
    "path_truncate",
    "path_unlink",
];
const OF_EXECS: [&str; 2] = ["bprm_check_security", "mmap_file"];

#[derive(Clone, Copy)]
pub enum Hooks {
    Changes,
    /// Those for memfds and for the loader.
    Execs,
}

/// Nothing is pinned, so the programs go with this process.
pub struct Lsm {
    pub containers: Table<u64, Container>,
    pub locks: Table<Slot, Lock>,
    pub grants: Table<Subject, [Condition; CONDITIONS]>,
    probes: Table<u32, u64>,
    identify: RawTracePoint,
    /// It keeps the tracepoint programs attached too.
    object: Mutex<Ebpf>,
    changes_attached: OnceLock<Result<(), String>>,
    execs_attached: OnceLock<Result<(), String>>,
}

fn attach_one(object: &mut Ebpf, hook: &str, btf: &Btf) -> Result<()> {
    let program: &mut programs::Lsm =
        object.program_mut(hook).context("no such program")?.try_into()?;
    if program.fd().is_err() {
        program.load(hook, btf)?;
        program.attach()?;
    }
    Ok(())
}

impl Lsm {
    pub(super) fn new(mut object: Ebpf, identify: RawTracePoint) -> Result<Self> {
        Ok(Self {
            containers: Table::take(&mut object, "LOCKING")?,
            locks: Table::take(&mut object, "LOCKS")?,
            grants: Table::take(&mut object, "GRANTS")?,
            probes: Table::take(&mut object, "PROBES")?,
            identify,
            object: Mutex::new(object),
            changes_attached: OnceLock::new(),
            execs_attached: OnceLock::new(),
        })
    }

    /// It is tried once. The error says why the hooks are not in force.
    pub fn attach(&self, hooks: Hooks) -> Result<(), &str> {
        let explain = |error: anyhow::Error| {
            tracing::debug!("{error:#}");
            // A verifier's log runs to thousands of lines.
            let cause: String = error.root_cause().to_string().chars().take(120).collect();
            format!("{error} ({cause})")
        };
        let attempt = match hooks {
            Hooks::Changes => &self.changes_attached,
            Hooks::Execs => &self.execs_attached,
        };
        let attached = attempt.get_or_init(|| self.try_to_attach(hooks).map_err(explain));
        attached.as_ref().copied().map_err(String::as_str)
    }

    fn try_to_attach(&self, hooks: Hooks) -> Result<()> {
        let mut object = self.object.lock();
        let btf = Btf::from_sys_fs().context("the kernel's BTF cannot be read")?;
        attach_one(&mut object, PROBED, &btf).context("the kernel refuses BPF-LSM programs")?;
        // A kernel whose list of LSMs lacks `bpf` attaches the programs, and never runs them.
        let file = rustix::fs::memfd_create("probe", MemfdFlags::CLOEXEC)?;
        self.is_locked(CgroupId(0), file.as_fd())
            .context("BPF-LSM is off; add `bpf` to the kernel's `lsm=` parameter")?;
        let (needed, newer) = match hooks {
            Hooks::Changes => (&OF_CHANGES[..], &SINCE_6_2[..]),
            Hooks::Execs => (&OF_EXECS[..], &[][..]),
        };
        for hook in needed.iter().chain(newer) {
            let Err(error) = attach_one(&mut object, hook, &btf) else { continue };
            let is_absent = matches!(error.downcast_ref(), Some(programs::ProgramError::Btf(_)));
            if !(is_absent && newer.contains(hook)) {
                bail!(error.context(format!("the kernel refuses the BPF-LSM hook {hook}")));
            }
        }
        Ok(())
    }

    /// What the programs know a file by.
    pub fn identify(&self, file: BorrowedFd<'_>) -> io::Result<File> {
        let half = |shift: u64| {
            let mut options = RawTracePointRunOptions::new();
            options.args[..2].copy_from_slice(&[file.as_raw_fd() as u64, shift]);
            let run = self.identify.test_run(options).map_err(io::Error::other)?;
            io::Result::Ok(u64::from(run.return_value) << shift)
        };
        Ok(File(half(0)? | half(32)?))
    }

    /// Asks the programs, with a real system call, whether a container's rules lock this file. The call
    /// removes an attribute that no file has, so it changes nothing if they miss it.
    pub fn is_locked(&self, container: CgroupId, file: BorrowedFd<'_>) -> io::Result<bool> {
        let thread = rustix::thread::gettid().as_raw_nonzero().get() as u32;
        self.probes.put(thread, container.0).map_err(io::Error::other)?;
        let answer = rustix::fs::removexattr(by_descriptor(file), "trusted.fanward.probe");
        self.probes.remove(thread);
        match answer {
            Err(error) if PROBE_ERRORS.contains(&error.raw_os_error()) => {
                Ok(error.raw_os_error() == PROBE_ERRORS[0])
            }
            Err(error) => Err(error.into()),
            Ok(()) => Err(io::Error::other("the call was let through")),
        }
    }
}
