//! The ring to the sensor, and the header that places each event among fanotify's.

use aya_ebpf::{
    bindings::{BPF_RB_AVAIL_DATA, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP},
    macros::map,
    maps::{Array, PerCpuArray, RingBuf},
};
use bytemuck::{Pod, Zeroable as _};
use sensor_common::{CgroupEvent, Header, QUEUES, RING_BYTES, Sensor, loss};

use crate::kernel::{self, Address, offset, setting};

// SAFETY: the loader sets this by name before the programs load, and nothing else defines it.
#[unsafe(no_mangle)]
static SENSOR: Sensor = bytemuck::zeroed();

#[map]
static EVENTS: RingBuf = RingBuf::with_byte_size(RING_BYTES, 0);

#[map]
static LOSSES: PerCpuArray<u64> = PerCpuArray::with_max_entries(loss::SLOTS, 0);

/// The addresses of the sensor's notification groups.
#[map]
static GROUPS: Array<[u64; QUEUES]> = Array::with_max_entries(1, 0);

/// When an event wakes the sensor. It drains the ring before it names a process anyway, and a
/// wake-up on every fork would tax the whole node.
pub enum Wake {
    Now,
    WhenFilling,
}

pub fn sensor_pid() -> u32 {
    setting(&SENSOR.pid)
}

pub fn count_loss(slot: u32) {
    if let Some(count) = LOSSES.get_ptr_mut(slot) {
        // SAFETY: the value is this CPU's own, and valid while the program runs.
        let count = unsafe { &mut *count };
        *count += 1;
    }
}

#[inline(always)]
pub fn send<T>(event: &T, wake: Wake) {
    let now = match wake {
        Wake::Now => true,
        Wake::WhenFilling => EVENTS.query(BPF_RB_AVAIL_DATA.into()) > u64::from(RING_BYTES / 8),
    };
    let flags = if now { BPF_RB_FORCE_WAKEUP } else { BPF_RB_NO_WAKEUP };
    if EVENTS.output::<T>(event, flags.into()).is_err() {
        count_loss(loss::RING);
    }
}

/// Sends the event of a denial, which `fill` writes. A process can cause these as fast as it likes, so
/// they get only half of the ring.
#[inline(always)]
pub fn send_denial<T: Pod>(fill: impl FnOnce(&mut T)) {
    if EVENTS.query(BPF_RB_AVAIL_DATA.into()) > u64::from(RING_BYTES / 2) {
        return count_loss(loss::DENIAL);
    }
    let Some(mut slot) = EVENTS.reserve::<T>(0) else {
        return count_loss(loss::DENIAL);
    };
    // SAFETY: ring memory is always initialised, and any bytes are a valid `Pod`.
    fill(unsafe { slot.assume_init_mut() });
    slot.submit(BPF_RB_FORCE_WAKEUP.into());
}

/// The header of an event that has no place among the notifications.
#[inline(always)]
pub fn about_current(header: &mut Header, kind: u32) {
    header.kind = kind;
    header.pid = kernel::pid(kernel::current_task());
}

pub fn send_cgroup(kind: u32, id: u64, path: Address) {
    let Some(mut slot) = EVENTS.reserve::<CgroupEvent>(0) else {
        return count_loss(loss::RING);
    };
    // SAFETY: ring memory is always initialised, and any bytes are a valid `CgroupEvent`.
    let event = unsafe { slot.assume_init_mut() };
    event.header = Header { kind, ..Header::zeroed() };
    event.id = id;
    path.copy_string(&mut event.path);
    slot.submit(BPF_RB_FORCE_WAKEUP.into());
}

#[inline(always)]
fn header(kind: u32, process: Address) -> Header {
    let mut header = Header { kind, ..Header::zeroed() };
    if let Some(groups) = GROUPS.get(0) {
        for (queue, (backlog, group)) in header.backlog.iter_mut().zip(groups).enumerate() {
            let group = Address::new(*group);
            *backlog = group.read(offset!(fsnotify_group_q_len));
            if *backlog > 0 {
                let newest = group.follow(offset!(fsnotify_group_newest));
                let event = newest.container(offset!(fanotify_event_list));
                let is_own = event.follow(offset!(fanotify_event_pid)) == process;
                header.newest_is_own |= u32::from(is_own) << queue;
            }
        }
    }
    // Last, so that a read which began after this time has changed none of the above.
    header.time = kernel::monotonic_now();
    header
}

#[inline(always)]
pub fn about_task(kind: u32, task: Address) -> Header {
    let cred = task.follow(offset!(task_cred));
    Header {
        pid: kernel::pid(task),
        parent: kernel::pid(task.follow(offset!(task_real_parent))),
        uid: cred.read(offset!(cred_uid)),
        euid: cred.read(offset!(cred_euid)),
        born: task.read(offset!(task_start_boottime)),
        ..header(kind, kernel::process_id(task))
    }
}

/// Finds the notification groups behind the sensor's descriptors, when the sensor first starts a
/// thread. True on that one occasion.
pub fn find_queues(pid: u32) -> bool {
    if pid != sensor_pid() || GROUPS.get(0).is_none_or(|groups| groups[0] != 0) {
        return false;
    }
    let mut groups = [0; QUEUES];
    for (group, fd) in groups.iter_mut().zip(&SENSOR.queues) {
        *group = kernel::own_file(setting(fd)).read(offset!(file_private_data));
    }
    GROUPS.set(0, groups, 0).is_ok()
}
