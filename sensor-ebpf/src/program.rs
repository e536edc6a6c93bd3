//! Fills in what a process runs, at its exec.

use aya_ebpf::helpers::{bpf_get_current_comm, generated};
use sensor_common::{ARGS_LIMIT, EXE_COMPONENT, EXE_LIMIT, Program, flag};

use crate::{
    CONTAINERS,
    kernel::{self, Address, offset},
};

/// The most directories and mounts that are climbed from an executable.
const PATH_STEPS: usize = 24;
/// Since Linux 6.13 the top bit of a change time's nanoseconds is a flag.
const NANOSECONDS: u32 = (1 << 30) - 1;

/// Replaces `program` with the one that `task`, the current task, has just begun. True if that
/// is its first in another mount namespace.
#[inline(always)]
pub fn describe(program: &mut Program, task: Address) -> bool {
    let namespace = task.follow(offset!(task_nsproxy)).follow(offset!(nsproxy_mnt_ns));
    let mount_ns: u32 = namespace.read(offset!(mnt_ns_inum));
    let entered = mount_ns != program.mount_ns;
    program.mount_ns = mount_ns;
    program.flags = if entered { flag::ENTERED } else { 0 };
    if entered {
        for (id, level) in program.home.iter_mut().zip(1..) {
            *id = kernel::current_cgroup_at(level);
        }
    }

    let memory = task.follow(offset!(task_mm));
    let file = memory.follow(offset!(mm_exe_file));
    let inode = file.follow(offset!(file_inode));
    program.inode = inode.read(offset!(inode_ino));
    program.changed_sec = inode.read(offset!(inode_ctime_sec));
    program.changed_nsec = inode.read::<u32>(offset!(inode_ctime_nsec)) & NANOSECONDS;
    program.comm = bpf_get_current_comm().unwrap_or_default();
    copy_path(program, file);
    program.args_len = if in_container(program) { copy_args(program, memory) } else { 0 };
    entered
}

#[inline(never)]
fn in_container(program: &Program) -> bool {
    program.home.iter().take_while(|id| **id != 0).any(|id| CONTAINERS.get_ptr(id).is_some())
}

/// Climbs from the file to the root of its mount namespace, so the path is the container's own.
#[inline(never)]
fn copy_path(program: &mut Program, file: Address) {
    let mut dentry = file.follow(offset!(file_dentry));
    let mut mount = file.follow(offset!(file_mnt)).container(offset!(mount_mnt));
    program.exe_len = 0;
    for _ in 0..PATH_STEPS {
        if dentry == mount.follow(offset!(mount_root)) {
            let above = mount.follow(offset!(mount_parent));
            if above == mount {
                return;
            }
            dentry = mount.follow(offset!(mount_mountpoint));
            mount = above;
            continue;
        }
        // Read back from the map, so that the verifier sees one state a step and not one a length.
        // SAFETY: a reference is valid and aligned.
        let at = usize::from(unsafe { core::ptr::read_volatile(&program.exe_len) });
        if at >= EXE_LIMIT {
            break;
        }
        let name = dentry.follow(offset!(dentry_name));
        program.exe_len = (at + name.copy_string(&mut program.exe[at..at + EXE_COMPONENT])) as u16;
        let parent = dentry.follow(offset!(dentry_parent));
        // A file that is in no directory, such as a memfd.
        if parent == dentry {
            return;
        }
        dentry = parent;
    }
    program.flags |= flag::EXE_CUT;
}

#[inline(never)]
fn copy_args(program: &mut Program, memory: Address) -> u16 {
    let start = memory.follow(offset!(mm_arg_start)).get();
    let end = memory.follow(offset!(mm_arg_end)).get();
    let len = end.wrapping_sub(start).min(ARGS_LIMIT as u64);
    let to = program.args.as_mut_ptr().cast();
    // SAFETY: the helper checks the source, and `len` is at most the size of `args`.
    let failed = unsafe { generated::bpf_probe_read_user(to, len as u32, start as *const _) };
    if failed == 0 { len as u16 } else { 0 }
}
