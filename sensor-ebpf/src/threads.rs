//! Reads a thread's system call and its user, which /proc takes many times as long to tell.
//!
//! The sensor runs these programs, and they are never attached. Their first argument is the thread's id.

use core::ffi::c_void;

use aya_ebpf::programs::RawTracePointContext;
use sensor_common::{UNKNOWN, call};

use crate::kernel::{self, Address, offset};

/// Thread ids have 22 bits, and each level of their tree takes 6, or 4 in a kernel for small machines.
/// Such a kernel's tree is not found.
const LEVELS: usize = 4;
const SLOTS: u32 = 64;
/// The low bits of an entry that leads to another level.
const NODE_TAG: u64 = 2;

/// Places in x86-64's saved registers, which `ptrace` has made a fixed layout.
const RCX: u32 = 88;
const RDX: u32 = 96;
const RSI: u32 = 104;
const CALL_NUMBER: u32 = 120;

/// The thread with this id in the sensor's own pid namespace, if that is the node's.
#[inline(always)]
fn task_of(tid: u32) -> Option<Address> {
    let namespaces = kernel::current_task().follow(offset!(task_nsproxy));
    let mut entry = namespaces.follow(offset!(nsproxy_pid_ns)).follow(offset!(pid_ns_tree));
    for _ in 0..LEVELS {
        if entry.get() & 3 == NODE_TAG {
            let node = Address::new(entry.get() - NODE_TAG);
            let slot = tid.wrapping_shr(node.read::<u8>(offset!(xa_node_shift)).into()) % SLOTS;
            entry = node.follow(offset!(xa_node_slots).wrapping_add(8 * slot));
        }
    }
    let task = entry.follow(offset!(pid_tasks)).container(offset!(task_pid_links));
    (tid != 0 && kernel::tid(task) == tid).then_some(task)
}

/// Gives the thread's effective user, or `UNKNOWN`.
// SAFETY: the loader looks this name up in this section, and nothing else defines it. aya's macro
// for that would drop the return value.
#[unsafe(link_section = "raw_tp")]
#[unsafe(no_mangle)]
fn read_user(ctx: *mut c_void) -> u32 {
    let Some(task) = task_of(RawTracePointContext::new(ctx).arg(0)) else { return UNKNOWN };
    let credentials = task.follow(offset!(task_cred));
    if credentials.get() == 0 { UNKNOWN } else { credentials.read(offset!(cred_euid)) }
}

/// Gives the system call that the thread is in, in the form of `call`, or `UNKNOWN`. The second argument
/// is the place of the saved registers on its stack.
// SAFETY: as above.
#[unsafe(link_section = "raw_tp")]
#[unsafe(no_mangle)]
fn read_call(ctx: *mut c_void) -> u32 {
    let ctx = RawTracePointContext::new(ctx);
    let Some(task) = task_of(ctx.arg(0)).filter(|task| !kernel::runs_io_uring(*task)) else {
        return UNKNOWN;
    };
    let stack = task.follow(offset!(task_stack));
    let registers = Address::new(stack.get().wrapping_add(ctx.arg::<u32>(1).into()));
    let number = registers.read::<u64>(CALL_NUMBER);
    if stack.get() == 0 || number > u64::from(call::NUMBER) {
        return UNKNOWN;
    }
    let writes =
        |place, bit| if registers.read::<u32>(place) & call::WRITING == 0 { 0 } else { bit };
    number as u32
        | writes(RSI, call::SECOND_WRITES)
        | writes(RDX, call::THIRD_WRITES)
        | writes(RCX, call::SECOND_OF_32_BITS_WRITES)
}
