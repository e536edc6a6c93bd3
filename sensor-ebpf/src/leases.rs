//! Tells of the opens that meet a write lease.
//!
//! To give the gate an event, the kernel opens its file without waiting. A write lease makes that
//! fail, and the kernel then denies the open and says no more.

use aya_ebpf::{
    EbpfContext as _, helpers::bpf_get_current_comm, macros::raw_tracepoint,
    programs::RawTracePointContext,
};
use sensor_common::{LeaseEvent, kind};

use crate::{
    events,
    kernel::{Address, offset},
    program, record_of,
};

const F_WRLCK: u8 = 1;

#[inline(always)]
fn report(kind: u32, inode: Address) {
    // A write lease is the only lease of its file.
    let first = inode.follow(offset!(inode_locks)).follow(offset!(locks_leases));
    let lease = first.container(offset!(lease_list));
    let file = lease.follow(offset!(lease_file));
    if lease.read::<u8>(offset!(lease_type)) != F_WRLCK || file.follow(offset!(file_inode)) != inode
    {
        return;
    }
    events::send_denial(|event: &mut LeaseEvent| {
        events::about_current(&mut event.header, kind);
        event.inode = inode.read(offset!(inode_ino));
        event.device = inode.follow(offset!(inode_sb)).read::<u32>(offset!(sb_dev)).into();
        event.holder = lease.read(offset!(lease_pid));
        let mount = program::mount_of(file.follow(offset!(file_mnt)));
        program::copy_path(
            &mut event.path,
            &mut event.path_len,
            mount,
            file.follow(offset!(file_dentry)),
        );
    });
}

#[raw_tracepoint(tracepoint = "break_lease_noblock")]
fn on_lease_refused(ctx: RawTracePointContext) -> i32 {
    // These are the sensor's threads that read permission events.
    let name = bpf_get_current_comm().unwrap_or_default();
    let decides = matches!(name, [b'g', b'a', b't', b'e', ..] | [b'r', b'e', b'm', b'o', ..]);
    if ctx.tgid() == events::sensor_pid() && decides {
        report(kind::LEASE_DENIED, Address::new(ctx.arg(0)));
    }
    0
}

#[raw_tracepoint(tracepoint = "break_lease_block")]
fn on_lease_awaited(ctx: RawTracePointContext) -> i32 {
    if record_of(ctx.tgid()).is_some_and(|record| program::container_kind(&record.program) != 0) {
        report(kind::LEASE_AWAITED, Address::new(ctx.arg(0)));
    }
    0
}
