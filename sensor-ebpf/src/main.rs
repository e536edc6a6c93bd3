//! The tracepoint programs that keep a record of every process, and tell the sensor of forks,
//! execs, exits and cgroups. The other programs are in `hooks`, `intent`, `leases` and `threads`.
#![no_std]
#![no_main]

mod events;
mod grants;
mod hooks;
mod intent;
mod kernel;
mod leases;
mod locks;
mod program;
mod threads;

use aya_ebpf::{
    EbpfContext as _,
    macros::{map, raw_tracepoint},
    maps::{Array, HashMap},
    programs::RawTracePointContext,
};
use aya_log_ebpf::debug;
use sensor_common::{ProcessRecord, kind, loss};

use crate::{events::Wake, kernel::Address};

/// Entries are allocated as they are used, so an idle node pays for the buckets alone.
const NO_PREALLOC: u32 = 1;

/// Every live process, by process id.
#[map]
static PROCESSES: HashMap<u32, ProcessRecord> = HashMap::with_max_entries(1 << 16, NO_PREALLOC);

/// The process id of every live thread that is not its process's first.
#[map]
static THREADS: HashMap<u32, u32> = HashMap::with_max_entries(1 << 17, NO_PREALLOC);

/// The cgroups of containers. The sensor writes it.
#[map]
static CONTAINERS: HashMap<u64, u8> = HashMap::with_max_entries(1 << 13, NO_PREALLOC);

/// A record of zeros, which is too large for the stack.
#[map]
static BLANK: Array<ProcessRecord> = Array::with_max_entries(1, 0);

fn record_of(pid: u32) -> Option<&'static mut ProcessRecord> {
    // SAFETY: a map value stays valid while a program runs, and a record is written only by its
    // own process, or by its parent before it first runs.
    PROCESSES.get_ptr_mut(pid).map(|record| unsafe { &mut *record })
}

fn insert_copy(pid: u32, model: &ProcessRecord) -> Option<&'static mut ProcessRecord> {
    if PROCESSES.insert(pid, model, 0).is_err() {
        events::count_loss(loss::MAP);
        return None;
    }
    record_of(pid)
}

/// `task_newtask` rather than `sched_process_fork`, which misses io_uring's workers: they open
/// files too.
#[raw_tracepoint(tracepoint = "task_newtask")]
fn on_fork(ctx: RawTracePointContext) -> i32 {
    let task = Address::new(ctx.arg(0));
    let (tid, pid) = (kernel::tid(task), kernel::pid(task));
    if tid != pid {
        if THREADS.insert(tid, pid, 0).is_err() {
            events::count_loss(loss::MAP);
        }
        if events::find_queues(pid) {
            debug!(&ctx, "eBPF is following processes for the sensor with pid {}", pid);
        }
        return 0;
    }
    // The child of a process that the sensor has not read yet is read with it, from /proc.
    let Some(record) = record_of(ctx.tgid()).and_then(|forker| insert_copy(pid, forker)) else {
        return 0;
    };
    record.header = events::about_task(kind::FORK, task);
    record.header.forker = ctx.tgid();
    events::send(&record.header, Wake::WhenFilling);
    0
}

#[raw_tracepoint(tracepoint = "sched_process_exec")]
fn on_exec(ctx: RawTracePointContext) -> i32 {
    let task = Address::new(ctx.arg(0));
    let pid = ctx.tgid();
    // A thread that executes a program takes over its process's id.
    let old_tid: u32 = ctx.arg(1);
    if old_tid != pid {
        let _ = THREADS.remove(old_tid);
    }
    let Some(record) = record_of(pid).or_else(|| insert_copy(pid, BLANK.get(0)?)) else {
        return 0;
    };
    record.header = events::about_task(kind::EXEC, task);
    let is_urgent = program::describe(record, task, Address::new(ctx.arg(2)));
    events::send(record, if is_urgent { Wake::Now } else { Wake::WhenFilling });
    0
}

#[raw_tracepoint(tracepoint = "sched_process_exit")]
fn on_exit(ctx: RawTracePointContext) -> i32 {
    let task = Address::new(ctx.arg(0));
    if ctx.pid() != ctx.tgid() {
        let _ = THREADS.remove(ctx.pid());
    }
    if ctx.pid() == events::sensor_pid() {
        locks::end();
    }
    // The first thread may end before the others.
    if kernel::live_threads(task) == 0 && PROCESSES.remove(ctx.tgid()).is_ok() {
        events::send(&events::about_task(kind::EXIT, task), Wake::WhenFilling);
    }
    0
}

#[raw_tracepoint(tracepoint = "cgroup_mkdir")]
fn on_cgroup_made(ctx: RawTracePointContext) -> i32 {
    if let Some(id) = kernel::unified_cgroup_id(Address::new(ctx.arg(0))) {
        events::send_cgroup(kind::CGROUP_MADE, id, Address::new(ctx.arg(1)));
    }
    0
}

#[raw_tracepoint(tracepoint = "cgroup_rmdir")]
fn on_cgroup_removed(ctx: RawTracePointContext) -> i32 {
    if let Some(id) = kernel::unified_cgroup_id(Address::new(ctx.arg(0))) {
        let _ = CONTAINERS.remove(id);
        events::send_cgroup(kind::CGROUP_REMOVED, id, Address::new(ctx.arg(1)));
    }
    0
}

/// The helpers that read kernel memory serve only programs under a GPL-compatible licence.
// SAFETY: the loader looks this name up in this section, and nothing else defines it.
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// Never linked in: the verifier would refuse the loop.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
