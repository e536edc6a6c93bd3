//! The LSM programs. Each is named after its hook, and finds the entries that its call is about.
//!
//! The path hooks fire once, for the overlay itself, and their arguments are the same in every kernel.

use aya_ebpf::{EbpfContext as _, macros::lsm, programs::LsmContext};
use sensor_common::locks::operation::{
    ATTRIBUTE, CREATE, DELETE, LINK, MOVE_DIRECTORY, RENAME, WRITE,
};

use crate::{
    events,
    kernel::{self, Address, offset},
    locks::{self, judge},
};

const PROT_EXEC: u64 = 4;

/// It is read as memory, so that the verifier takes it for a number.
#[inline(always)]
fn argument(ctx: &LsmContext, index: u32) -> Address {
    Address::new(ctx.as_ptr() as u64).follow(8 * index)
}

#[inline(always)]
fn entry_of_path(ctx: &LsmContext) -> Address {
    argument(ctx, 0).follow(offset!(path_dentry))
}

#[inline(always)]
fn is_directory(entry: Address) -> bool {
    entry.follow(offset!(dentry_inode)).read::<u16>(offset!(inode_mode)) >> 12 == 4
}

#[inline(always)]
fn judge_both(operation: u32, from: Address, to: Address) -> i32 {
    verdict(judge(operation, from) || judge(operation, to))
}

#[inline(always)]
fn verdict(is_denied: bool) -> i32 {
    const EPERM: i32 = 1;
    // Left alone, the compiler negates the truth value. The verifier loses track of a number that is
    // negated, and Linux 6.12 wants to see that the result is an error's.
    if is_denied { kernel::on_stack(&-EPERM) } else { 0 }
}

/// The hooks whose second argument is the entry.
macro_rules! on_entry {
    ($($hook:ident: $operation:ident,)*) => {$(
        #[lsm]
        fn $hook(ctx: LsmContext) -> i32 {
            verdict(judge($operation, argument(&ctx, 1)))
        }
    )*};
}

on_entry! {
    path_mknod: CREATE,
    path_mkdir: CREATE,
    path_symlink: LINK,
    path_unlink: DELETE,
    path_rmdir: DELETE,
    inode_setxattr: ATTRIBUTE,
    inode_set_acl: ATTRIBUTE,
    inode_remove_acl: ATTRIBUTE,
}

#[lsm]
fn inode_removexattr(ctx: LsmContext) -> i32 {
    if ctx.tgid() == events::sensor_pid() {
        return locks::answer_probe(ctx.pid(), argument(&ctx, 1));
    }
    verdict(judge(ATTRIBUTE, argument(&ctx, 1)))
}

#[lsm]
fn path_link(ctx: LsmContext) -> i32 {
    judge_both(LINK, argument(&ctx, 0), argument(&ctx, 2))
}

#[lsm]
fn path_rename(ctx: LsmContext) -> i32 {
    let (from, to) = (argument(&ctx, 1), argument(&ctx, 3));
    // With `RENAME_EXCHANGE` both move.
    let moved = if is_directory(from) | is_directory(to) { MOVE_DIRECTORY } else { 0 };
    judge_both(RENAME | moved, from, to)
}

#[lsm]
fn path_chmod(ctx: LsmContext) -> i32 {
    verdict(judge(ATTRIBUTE, entry_of_path(&ctx)))
}

#[lsm]
fn path_chown(ctx: LsmContext) -> i32 {
    verdict(judge(ATTRIBUTE, entry_of_path(&ctx)))
}

#[lsm]
fn path_truncate(ctx: LsmContext) -> i32 {
    verdict(judge(WRITE, entry_of_path(&ctx)))
}

#[lsm]
fn file_truncate(ctx: LsmContext) -> i32 {
    verdict(judge(WRITE, argument(&ctx, 0).follow(offset!(file_dentry))))
}

#[lsm]
fn inode_free_security(ctx: LsmContext) -> i32 {
    locks::note_freed(argument(&ctx, 0));
    0
}

#[lsm]
fn bprm_check_security(ctx: LsmContext) -> i32 {
    let entry = argument(&ctx, 0).follow(offset!(binprm_file)).follow(offset!(file_dentry));
    // A memfd is in no directory.
    verdict(entry.follow(offset!(dentry_parent)) == entry && locks::judge_memfd(entry))
}

#[lsm]
fn mmap_file(ctx: LsmContext) -> i32 {
    let file = argument(&ctx, 0);
    let is_code = argument(&ctx, 2).get() & PROT_EXEC != 0;
    verdict(is_code && file.get() != 0 && locks::judge_loaded(file))
}
