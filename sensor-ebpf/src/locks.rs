//! Finds the rules that a change meets, and refuses it unless they all allow its process.

use core::ffi::c_void;

use aya_ebpf::{
    macros::map,
    maps::{Array, HashMap, LruHashMap},
    programs::RawTracePointContext,
};
use bytemuck::Zeroable as _;
use sensor_common::{
    CGROUP_LEVELS, Program, kind,
    locks::{Container, END, Ends, File, Lock, PROBE_ERRORS, Refusal, SLOTS, Slot, operation},
};

use crate::{
    BLANK, NO_PREALLOC, events, grants,
    kernel::{self, Address, look_up, offset, verified_once},
    program::NANOSECONDS,
    record_of,
};

/// The containers that have locks, by their cgroups. The sensor writes it.
#[map]
static LOCKING: HashMap<u64, Container> = HashMap::with_max_entries(1 << 12, NO_PREALLOC);

/// The sensor writes it.
#[map]
static LOCKS: HashMap<Slot, Lock> = HashMap::with_max_entries(1 << 17, NO_PREALLOC);

/// The container that each of the sensor's threads is asking about. The sensor writes it.
#[map]
static PROBES: HashMap<u32, u64> = HashMap::with_max_entries(1 << 8, NO_PREALLOC);

/// When each inode was last deleted. A new file may get its place and number before the sensor has heard of that.
#[map]
static FREED: LruHashMap<File, u64> = LruHashMap::with_max_entries(1 << 12, 0);

/// 1 once the sensor has ended. A thread that hangs on a volume can keep the programs attached.
#[map]
static ENDED: Array<u32> = Array::with_max_entries(1, 0);

pub fn end() {
    let _ = ENDED.set(0, 1, 0);
}

/// The sensor runs it, and it is never attached. It gives one half of the `File` of a descriptor. Its
/// arguments are the descriptor, and 0 or 32 for the half.
// SAFETY: the loader looks this name up in this section, and nothing else defines it. aya's macro
// for that would drop the return value.
#[unsafe(link_section = "raw_tp")]
#[unsafe(no_mangle)]
fn identify(ctx: *mut c_void) -> u32 {
    let ctx = RawTracePointContext::new(ctx);
    let File(file) = kernel::file_of(kernel::own_file(ctx.arg(0)).follow(offset!(file_inode)));
    file.wrapping_shr(ctx.arg(1)) as u32
}

pub fn note_freed(inode: Address) {
    if inode.read::<u32>(offset!(inode_nlink)) == 0 {
        let _ = FREED.insert(kernel::file_of(inode), kernel::monotonic_now(), 0);
    }
}

/// The current process, in a container that has locks.
pub struct Bound {
    pub cgroup: u64,
    pub container: &'static Container,
    pub program: &'static Program,
}

verified_once! {
    /// A process that found the map of processes full is bound by the cgroup that it is in now.
    fn locking_cgroup(pid: u32) -> u64 {
        let program = record_of(pid).map(|record| &record.program);
        for level in 0..CGROUP_LEVELS {
            let id = program.map_or_else(|| kernel::current_cgroup_at(level as i32 + 1), |it| it.home[level]);
            if id == 0 || look_up(&LOCKING, &id).is_some() {
                return id;
            }
        }
        0
    }
}

#[inline(always)]
pub fn bound() -> Option<Bound> {
    let pid = kernel::pid(kernel::current_task());
    let cgroup = locking_cgroup(pid);
    let container = look_up(&LOCKING, &cgroup).filter(|_| ENDED.get(0) == Some(&0))?;
    let record = record_of(pid).map(|record| &*record).or_else(|| BLANK.get(0))?;
    Some(Bound { cgroup, container, program: &record.program })
}

/// What a change is looked up by, and what has been found.
#[repr(C)]
struct Query {
    slot: Slot,
    ends: Ends,
    /// When the inode was last deleted.
    freed: u64,
    rules: u64,
    operation: u32,
    /// Zero for the inode itself.
    len: u16,
    /// 1 once a lock of the present group has matched.
    is_decided: u16,
}

verified_once! {
    /// 0 if the slot is empty.
    fn take_slot(; query: &mut Query) -> u32 {
        let Some(lock) = look_up(&LOCKS, &kernel::on_stack(&query.slot)).filter(|lock| lock.since > query.freed) else { return 0 };
        if lock.begins_group != 0 {
            query.is_decided = 0;
        }
        if query.is_decided == 0 && lock.operations & query.operation != 0 && lock.matches(&query.ends, query.len as u8) {
            query.rules |= lock.rules;
            query.is_decided = 1;
        }
        query.slot.index += 1;
        1
    }
}

impl Query {
    #[inline(always)]
    fn of_inode(owner: u64, operation: u32, entry: Address) -> Self {
        let file = kernel::file_of(entry.follow(offset!(dentry_inode)));
        Self {
            slot: Slot { owner, file, index: 0 },
            ends: Ends::zeroed(),
            freed: 0,
            rules: 0,
            operation,
            len: 0,
            is_decided: 0,
        }
    }

    #[inline(always)]
    fn turn_to_name(&mut self, entry: Address) {
        let directory = entry.follow(offset!(dentry_parent));
        self.slot.file = kernel::file_of(directory.follow(offset!(dentry_inode)));
        let name = entry.follow(offset!(dentry_name));
        let len: u32 = entry.read(offset!(dentry_name_len));
        let [a, b] = name.read(0);
        let [c, d] = name.container(END as u32).read(len);
        self.ends = [a, b, c, d];
        self.len = if directory == entry { 0 } else { len.min(255) as u16 };
    }

    /// The rules that it has met so far, with those of its present inode.
    #[inline(always)]
    fn rules(&mut self) -> u64 {
        // SAFETY: a value's memory stays valid while a program runs.
        self.freed = unsafe { FREED.get(self.slot.file) }.map_or(0, |at| *at);
        self.slot.index = 0;
        (0..SLOTS).all(|_| take_slot(self) != 0);
        self.rules
    }
}

/// Reports a change that meets these rules. `name` is that of the entry, or null. True if it is denied.
#[inline(always)]
fn refuse(bound: &Bound, rules: u64, operation: u32, file: File, name: Address) -> bool {
    events::send_denial(|event: &mut Refusal| {
        events::about_current(&mut event.header, kind::REFUSAL);
        event.container = bound.cgroup;
        event.rules = rules;
        event.file = file;
        event.operation = operation;
        event.denied = bound.container.denies;
        event.name[0] = 0;
        name.copy_string(&mut event.name);
    });
    bound.container.denies != 0
}

/// Whether a change to a directory's entry, or to its file, is denied.
#[inline(always)]
pub fn judge(operation: u32, entry: Address) -> bool {
    judge_change(operation, entry.get()) != 0
}

verified_once! {
    fn judge_change(operation: u32, entry: u64) -> u32 {
        let Some(bound) = bound() else { return 0 };
        let entry = Address::new(entry);
        let mut query = Query::of_inode(bound.container.owner, operation, entry);
        let own_file = query.slot.file;
        let own_rules = query.rules();
        query.turn_to_name(entry);
        let rules = query.rules();
        let unmet = if rules == 0 { 0 } else { rules & !grants::allowing() };
        let (file, name) = if unmet & own_rules != 0 {
            (own_file, Address::new(0))
        } else {
            (query.slot.file, entry.follow(offset!(dentry_name)))
        };
        (unmet != 0 && refuse(&bound, unmet, operation, file, name)).into()
    }
}

#[inline(never)]
pub fn judge_memfd(entry: Address) -> bool {
    let Some(bound) = bound().filter(|bound| bound.container.memfd != 0) else { return false };
    let unmet = bound.container.memfd & !grants::allowing();
    let name = entry.follow(offset!(dentry_name));
    unmet != 0 && refuse(&bound, unmet, operation::EXEC, File::zeroed(), name)
}

/// Whether the current process may not map this file as code.
#[inline(never)]
pub fn judge_loaded(file: Address) -> bool {
    let Some(bound) = bound().filter(|bound| bound.container.loader != 0) else { return false };
    let inode = file.follow(offset!(file_inode));
    let changed = grants::nanoseconds(
        inode.read(offset!(inode_ctime_sec)),
        inode.read::<u32>(offset!(inode_ctime_nsec)) & NANOSECONDS,
    );
    let name = file.follow(offset!(file_dentry)).follow(offset!(dentry_name));
    let is_loader = matches!(bound.program.exe, [b'l', b'd', b'-', ..])
        || (bound.program.inode != 0 && bound.container.loaders.contains(&bound.program.inode));
    is_loader
        && changed >= bound.container.started
        && refuse(&bound, bound.container.loader, operation::EXEC, kernel::file_of(inode), name)
}

/// Tells one of the sensor's threads whether a file is locked. The call never goes further.
#[inline(always)]
pub fn answer_probe(tid: u32, entry: Address) -> i32 {
    let cgroup = look_up(&PROBES, &tid).map_or(0, |cgroup| *cgroup);
    let [locked, open] = PROBE_ERRORS;
    let is_locked = look_up(&LOCKING, &cgroup)
        .is_some_and(|it| Query::of_inode(it.owner, operation::DELETE, entry).rules() != 0);
    if is_locked { -locked } else { -open }
}
