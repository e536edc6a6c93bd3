//! Fills in what a process runs, at its exec.

use aya_ebpf::helpers::{bpf_get_current_comm, generated};
use sensor_common::{
    ARGS_LIMIT, EXE_COMPONENT, EXE_LIMIT, PathBytes, ProcessRecord, Program, UNKNOWN_CWD,
    container, flag,
};

use crate::{
    CONTAINERS,
    kernel::{self, Address, offset, verified_once},
};

/// The most directories and mounts that are climbed from an executable.
const PATH_STEPS: usize = 24;
/// Since Linux 6.13 the top bit of a change time's nanoseconds is a flag.
pub const NANOSECONDS: u32 = (1 << 30) - 1;

/// Replaces the record's program with the one that `task`, the current task, has just begun by the
/// exec `binprm`. True if the sensor has to hear of that at once.
#[inline(always)]
pub fn describe(record: &mut ProcessRecord, task: Address, binprm: Address) -> bool {
    let program = &mut record.program;
    let namespace = task.follow(offset!(task_nsproxy)).follow(offset!(nsproxy_mnt_ns));
    let mount_ns: u32 = namespace.read(offset!(mnt_ns_inum));
    let entered = mount_ns != program.mount_ns;
    program.mount_ns = mount_ns;
    // Two CPUs may read the same time.
    program.run = record.header.time << 12 | u64::from(record.header.pid & 0xfff);
    program.flags = if entered { flag::ENTERED } else { 0 };
    // A namespace or a cgroup that is made inside a container is no way into it.
    if entered && ((container_kind(program) == 0) & move_home(program)) {
        program.entry_pid = record.header.pid;
        program.entry_born = record.header.born;
    }

    let memory = task.follow(offset!(task_mm));
    let file = memory.follow(offset!(mm_exe_file));
    let inode = file.follow(offset!(file_inode));
    program.inode = inode.read(offset!(inode_ino));
    program.changed_sec = inode.read(offset!(inode_ctime_sec));
    program.changed_nsec = inode.read::<u32>(offset!(inode_ctime_nsec)) & NANOSECONDS;
    program.comm = bpf_get_current_comm().unwrap_or_default();
    let mount = mount_of(file.follow(offset!(file_mnt)));
    if !copy_path(&mut program.exe, &mut program.exe_len, mount, file.follow(offset!(file_dentry)))
    {
        program.flags |= flag::EXE_CUT;
    }
    program.args_len = 0;
    program.script_len = 0;
    program.root_mount = 0;
    program.cwd_len = UNKNOWN_CWD;
    let kind = container_kind(program);
    if kind != 0 {
        copy_args(program, memory);
        measure_script(program, binprm);
        copy_directories(program, task.follow(offset!(task_fs)), namespace);
    }
    entered || kind == container::URGENT
}

/// True if the current task's cgroups are not its home so far.
#[inline(never)]
fn move_home(program: &mut Program) -> bool {
    let mut differences = 0;
    for (id, level) in program.home.iter_mut().zip(1..) {
        let now = kernel::current_cgroup_at(level);
        differences |= *id ^ now;
        *id = now;
    }
    differences != 0
}

#[inline(always)]
pub fn mount_of(vfsmount: Address) -> Address {
    vfsmount.container(offset!(mount_mnt))
}

/// It uses `cwd` as room for the name.
#[inline(never)]
fn measure_script(program: &mut Program, binprm: Address) {
    let name = binprm.follow(offset!(binprm_filename));
    if name != binprm.follow(offset!(binprm_interp)) {
        program.script_len = name.copy_string(&mut program.cwd) as u16;
    }
}

/// Notes the two directories from which the paths in its arguments are looked up.
#[inline(never)]
fn copy_directories(program: &mut Program, directories: Address, namespace: Address) {
    if directories.read::<u32>(offset!(fs_users)) != 1 {
        return;
    }
    let root = mount_of(directories.follow(offset!(fs_root_mnt)));
    if root.follow(offset!(mount_root)) == directories.follow(offset!(fs_root_dentry)) {
        program.root_mount = root.read(offset!(mount_id));
    }
    let mount = mount_of(directories.follow(offset!(fs_pwd_mnt)));
    let dentry = directories.follow(offset!(fs_pwd_dentry));
    if mount.follow(offset!(mount_namespace)) != namespace
        || !copy_path(&mut program.cwd, &mut program.cwd_len, mount, dentry)
    {
        program.cwd_len = UNKNOWN_CWD;
    }
}

/// The value that `CONTAINERS` has for its container, or zero outside containers.
#[inline(never)]
pub fn container_kind(program: &Program) -> u8 {
    let mut homes = program.home.iter().take_while(|id| **id != 0);
    homes.find_map(|id| kernel::look_up(&CONTAINERS, id)).map_or(0, |kind| *kind)
}

/// Climbs from a file to the root of its mount namespace, so the path is the container's own. False
/// if its top does not fit.
#[inline(always)]
pub fn copy_path(path: &mut PathBytes, len: &mut u16, mount: Address, dentry: Address) -> bool {
    *len = 0;
    let mut place = [mount.get(), dentry.get()];
    (0..PATH_STEPS).map(|_| climb(path, len, &mut place)).find(|step| *step != ONWARD)
        == Some(AT_TOP)
}

const TOO_LONG: u32 = 0;
const ONWARD: u32 = 1;
const AT_TOP: u32 = 2;

verified_once! {
    /// One step of that. `place` is a mount and a dentry.
    fn climb(; path: &mut PathBytes, len: &mut u16, place: &mut [u64; 2]) -> u32 {
        let [mount, dentry] = place.map(Address::new);
        if dentry == mount.follow(offset!(mount_root)) {
            let above = mount.follow(offset!(mount_parent));
            *place = [above.get(), mount.read(offset!(mount_mountpoint))];
            return if above == mount { AT_TOP } else { ONWARD };
        }
        let at = usize::from(*len);
        if at >= EXE_LIMIT {
            return TOO_LONG;
        }
        let name = dentry.follow(offset!(dentry_name));
        *len = (at + name.copy_string(&mut path[at..at + EXE_COMPONENT])) as u16;
        place[1] = dentry.read(offset!(dentry_parent));
        // A file that is in no directory, such as a memfd, is its own parent.
        if place[1] == dentry.get() { AT_TOP } else { ONWARD }
    }
}

#[inline(never)]
fn copy_args(program: &mut Program, memory: Address) {
    let start = memory.follow(offset!(mm_arg_start)).get();
    let end = memory.follow(offset!(mm_arg_end)).get();
    let len = end.wrapping_sub(start).min(ARGS_LIMIT as u64);
    let to = program.args.as_mut_ptr().cast();
    // SAFETY: the helper checks the source, and `len` is at most the size of `args`.
    let failed = unsafe { generated::bpf_probe_read_user(to, len as u32, start as *const _) };
    if failed == 0 {
        program.args_len = len as u16;
        program.flags |= flag::ARGS_AT_EXEC;
    }
}
