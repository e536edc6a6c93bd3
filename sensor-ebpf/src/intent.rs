//! Reads what a waiting open is for, from the kernel's own copy of its flags.
//!
//! A permission event does not carry the `struct file` that is being opened. But the opener sleeps
//! in the middle of that open, so a pointer to it is on its kernel stack. This looks at every word
//! there. An old word may lead to somebody else's open of the same file, so the sensor takes an open
//! for a read only if all that are found read.

use core::ffi::c_void;

use aya_ebpf::programs::RawTracePointContext;
use sensor_common::{
    call::WRITING,
    intent::{DONE, READS, WRITES},
};

use crate::kernel::{self, Address, offset, verified_once};

/// How many words one run looks at. The verifier follows each.
const WORDS: u32 = 128;
/// The open's first frame holds its `nameidata`, and ends within this many bytes of that.
const FIRST_FRAME: u64 = 1024;
const FMODE_OPENED: u32 = 1 << 19;

verified_once! {
    fn intent_of(word: u64, entry: u64) -> u32 {
        let (file, entry) = (Address::new(word), Address::new(entry));
        let is_in_kernel = (word as i64) < 0;
        if !is_in_kernel
            || file.follow(offset!(file_dentry)) != entry
            || file.follow(offset!(file_inode)) != entry.follow(offset!(dentry_inode))
            || file.read::<u32>(offset!(file_mode)) & FMODE_OPENED != 0
        {
            return 0;
        }
        if file.read::<u32>(offset!(file_flags)) & WRITING == 0 { READS } else { WRITES }
    }
}

/// The sensor runs it, and it is never attached. Its arguments are a descriptor of the thread's
/// directory in /proc, the event's descriptor, the part of the stack, counted from its far end, and 1 if
/// the thread's system call is one that reads.
// SAFETY: the loader looks this name up in this section, and nothing else defines it. aya's macro
// for that would drop the return value.
#[unsafe(link_section = "raw_tp")]
#[unsafe(no_mangle)]
fn read_intent(ctx: *mut c_void) -> u32 {
    let ctx = RawTracePointContext::new(ctx);
    let directory = kernel::own_file(ctx.arg(0)).follow(offset!(file_inode));
    let id = directory.container(offset!(proc_inode_inode)).follow(offset!(proc_inode_pid));
    let task = id.follow(offset!(pid_tasks)).container(offset!(task_pid_links));
    if ctx.arg::<u32>(3) != 0 && !kernel::runs_io_uring(task) {
        return READS | DONE;
    }
    let entry = kernel::own_file(ctx.arg(1)).follow(offset!(file_dentry));
    let stack = task.follow(offset!(task_stack));
    let search = task.follow(offset!(task_nameidata));
    if stack.get() == 0 || search.get() <= stack.get() {
        return WRITES | DONE;
    }
    let first = ctx.arg::<u32>(2).wrapping_mul(8 * WORDS);
    let words = (0..WORDS).map(|at| stack.follow(first.wrapping_add(8 * at)));
    let found = words.fold(0, |found, word| found | intent_of(word.get(), entry.get()));
    let end = stack.get().wrapping_add(u64::from(first) + 8 * u64::from(WORDS));
    if end >= search.get().wrapping_add(FIRST_FRAME) { found | DONE } else { found }
}
