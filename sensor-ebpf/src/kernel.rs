//! Reads of kernel structures, at the offsets that the sensor found in BTF.

use aya_ebpf::{helpers::generated, maps::HashMap};
use bytemuck::Pod;
use sensor_common::{Offsets, locks::File};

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

/// Defines a function that the verifier checks once, by itself. It follows any other function anew for
/// each call and each state, which takes seconds for one with a loop. Its arguments are numbers, and
/// then references to `Pod`s, which the verifier takes for pointers that may be null.
macro_rules! verified_once {
    (
        $(#[$note:meta])*
        $visibility:vis fn $name:ident($($number:ident: $kind:ty),* $(; $($place:ident: &mut $pod:ty),+)?) -> $result:ty $body:block
    ) => {
        $(#[$note])*
        #[inline(always)]
        $visibility fn $name($($number: $kind,)* $($($place: &mut $pod),+)?) -> $result {
            // SAFETY: nothing else defines this name.
            #[unsafe(no_mangle)]
            #[inline(never)]
            extern "C" fn $name($($number: $kind,)* $($($place: *mut $pod),+)?) -> $result {
                $($(
                    // SAFETY: the only caller passes a reference that it has to itself.
                    let Some($place) = (unsafe { $place.as_mut() }) else { return 0 };
                )+)?
                $body
            }
            $name($($number,)* $($($place),+)?)
        }
    };
}
pub(crate) use verified_once;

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
        let field = self.0.wrapping_add(u64::from(offset)) as *const _;
        let mut value = T::zeroed();
        let to = (&raw mut value).cast();
        // SAFETY: the helper checks the address, and writes zeros if it is bad. Any bytes are a valid
        // `Pod`. A test of its result would give the verifier twice the paths at every read.
        unsafe { generated::bpf_probe_read_kernel(to, size_of::<T>() as u32, field) };
        value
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

/// Whether its saved registers may not be those of the open that it is making. io_uring runs a thread's
/// requests on its way out of any call, and its workers have a copy of the registers of some such call.
#[inline(always)]
pub fn runs_io_uring(task: Address) -> bool {
    const PF_IO_WORKER: u32 = 0x10;
    task.read::<u32>(offset!(task_flags)) & PF_IO_WORKER != 0
        || (offset!(task_io_uring) != u32::MAX && task.follow(offset!(task_io_uring)).get() != 0)
}

/// A cgroup's id, unless it belongs to a version 1 hierarchy.
pub fn unified_cgroup_id(cgroup: Address) -> Option<u64> {
    let root = cgroup.follow(offset!(cgroup_root));
    let unified = root.read::<u32>(offset!(cgroup_root_hierarchy_id)) == 0;
    unified.then(|| cgroup.follow(offset!(cgroup_kn)).read(offset!(kernfs_id)))
}

pub fn boot_now() -> u64 {
    // SAFETY: the helper takes nothing and cannot fail.
    unsafe { generated::bpf_ktime_get_boot_ns() }
}

#[inline(always)]
pub fn look_up<K, V>(map: &'static HashMap<K, V>, key: &K) -> Option<&'static V> {
    // SAFETY: a value's memory stays valid while a program runs, and any bytes are a valid value.
    unsafe { map.get(key) }
}

/// A copy on the stack. Linux 6.1 takes no map key from the memory that a function's argument points at.
#[inline(always)]
pub fn on_stack<T: Pod>(value: &T) -> T {
    // SAFETY: a reference is valid and aligned.
    unsafe { core::ptr::read_volatile(value) }
}

/// The `struct file` behind one of the current task's descriptors.
#[inline(always)]
pub fn own_file(fd: u32) -> Address {
    let files = current_task().follow(offset!(task_files));
    files.follow(offset!(files_fdt)).follow(offset!(fdtable_fd)).follow(fd.wrapping_mul(8))
}

#[inline(always)]
pub fn file_of(inode: Address) -> File {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    File(inode.get() ^ inode.read::<u64>(offset!(inode_ino)).wrapping_mul(ODD))
}
