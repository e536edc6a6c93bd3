//! Reads of kernel structures, at the offsets that the sensor found in BTF.

use aya_ebpf::helpers::{bpf_probe_read_kernel, generated};
use bytemuck::Pod;
use sensor_common::Offsets;

// SAFETY: the loader sets this by name before the programs load, and nothing else defines it.
#[unsafe(no_mangle)]
pub static OFFSETS: Offsets = bytemuck::zeroed();

/// One field of `OFFSETS`, as the loader set it.
macro_rules! offset {
    ($field:ident) => {
        $crate::kernel::setting(&$crate::kernel::OFFSETS.$field)
    };
}
pub(crate) use offset;

/// Reads a value that the loader replaces, which the compiler would otherwise take for zero.
#[inline(always)]
pub fn setting(value: &'static u32) -> u32 {
    // SAFETY: a reference is valid and aligned.
    unsafe { core::ptr::read_volatile(value) }
}

/// An address in the kernel. Reading a bad one gives zeros.
#[derive(Clone, Copy, PartialEq)]
pub struct Address(u64);

impl Address {
    pub fn new(address: u64) -> Self {
        Self(address)
    }

    pub fn get(self) -> u64 {
        self.0
    }

    /// The structure that holds this one at `offset`.
    pub fn container(self, offset: u32) -> Self {
        Self(self.0.wrapping_sub(u64::from(offset)))
    }

    #[inline(always)]
    pub fn read<T: Pod>(self, offset: u32) -> T {
        let field = self.0.wrapping_add(u64::from(offset)) as *const T;
        // SAFETY: the helper checks the address, and any bytes are a valid `Pod`.
        unsafe { bpf_probe_read_kernel(field) }.unwrap_or(T::zeroed())
    }

    /// The pointer stored at `offset`.
    #[inline(always)]
    pub fn follow(self, offset: u32) -> Self {
        Self(self.read(offset))
    }

    /// Copies the string here, cut to fit, and gives its length with the NUL; zero on a fault.
    #[inline(always)]
    pub fn copy_string(self, into: &mut [u8]) -> usize {
        let (to, room) = (into.as_mut_ptr().cast(), into.len() as u32);
        // SAFETY: the helper checks the source and writes at most `room` bytes.
        let copied = unsafe { generated::bpf_probe_read_kernel_str(to, room, self.0 as *const _) };
        usize::try_from(copied).unwrap_or(0)
    }
}

pub fn current_task() -> Address {
    // SAFETY: the helper takes nothing and cannot fail.
    Address(unsafe { generated::bpf_get_current_task() })
}

pub fn monotonic_now() -> u64 {
    // SAFETY: the helper takes nothing and cannot fail.
    unsafe { generated::bpf_ktime_get_ns() }
}

/// The id of the current task's cgroup at `level` below the root, or zero past its own.
pub fn current_cgroup_at(level: i32) -> u64 {
    // SAFETY: the helper accepts any level.
    unsafe { generated::bpf_get_current_ancestor_cgroup_id(level) }
}

pub fn tid(task: Address) -> u32 {
    task.read(offset!(task_pid))
}

pub fn pid(task: Address) -> u32 {
    task.read(offset!(task_tgid))
}

/// The `struct pid` of a task's process, which is the second of its kinds of id.
pub fn process_id(task: Address) -> Address {
    task.follow(offset!(task_signal)).follow(offset!(signal_pids).wrapping_add(8))
}

pub fn live_threads(task: Address) -> u32 {
    task.follow(offset!(task_signal)).read(offset!(signal_live))
}

/// A cgroup's id, unless it belongs to a version 1 hierarchy.
pub fn unified_cgroup_id(cgroup: Address) -> Option<u64> {
    let root = cgroup.follow(offset!(cgroup_root));
    let unified = root.read::<u32>(offset!(cgroup_root_hierarchy_id)) == 0;
    unified.then(|| cgroup.follow(offset!(cgroup_kn)).read(offset!(kernfs_id)))
}
