//! The sensor's own process and clocks.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    time::Duration,
};

use rustix::{
    event::{PollFd, PollFlags},
    process::{Resource, Rlimit},
    thread::CpuSet,
    time::{ClockId, Timespec},
};
use tokio::io::{Interest, unix::AsyncFd};

fn nanoseconds(clock: ClockId) -> i64 {
    let Timespec { tv_sec, tv_nsec } = rustix::time::clock_gettime(clock);
    tv_sec * 1_000_000_000 + tv_nsec
}

/// The clock of eBPF events, in nanoseconds.
pub fn monotonic_now() -> u64 {
    nanoseconds(ClockId::Monotonic) as u64
}

/// Nanoseconds since the epoch.
pub fn wall_now() -> i64 {
    nanoseconds(ClockId::Realtime)
}

/// Nanoseconds since the epoch, from nanoseconds since boot.
pub fn wall_time(since_boot: u64) -> i64 {
    wall_now() - nanoseconds(ClockId::Boottime) + since_boot as i64
}

/// Raises the limit on descriptors as far as we may: the kernel denies an open whose event it
/// cannot give us a descriptor for.
pub fn raise_descriptor_limit() {
    let hard = rustix::process::getrlimit(Resource::Nofile).maximum;
    let _ = rustix::process::setrlimit(Resource::Nofile, Rlimit { current: hard, maximum: hard });
}

/// Puts the calling thread ahead of the workloads that wait for it, where we may.
pub fn favour_this_thread() {
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), -10);
}

/// Gives the calling thread, and what it starts, the last claim on CPUs and disks.
pub fn disfavour_this_thread() {
    const THREAD: libc::c_int = 1;
    const LOWEST_BEST_EFFORT: libc::c_int = 2 << 13 | 7;
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 19);
    // SAFETY: the call takes three integers.
    unsafe { libc::syscall(libc::SYS_ioprio_set, THREAD, 0, LOWEST_BEST_EFFORT) };
}

/// The CPUs that this thread may run on.
pub fn allowed_cpus() -> Vec<usize> {
    let allowed = rustix::thread::sched_getaffinity(None).unwrap_or_default();
    (0..CpuSet::MAX_CPU).filter(|cpu| allowed.is_set(*cpu)).collect()
}

/// Keeps the calling thread on these CPUs, where we may.
pub fn run_on(cpus: &[usize]) {
    let mut set = CpuSet::new();
    cpus.iter().for_each(|cpu| set.set(*cpu));
    let _ = rustix::thread::sched_setaffinity(None, &set);
}

/// Gives the allocator's free pages back to the kernel.
pub fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it touches only memory that is already free.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Waits until one of the descriptors can be read, and says which can.
pub fn readable<const N: usize>(
    fds: [BorrowedFd<'_>; N],
    timeout: Option<Duration>,
) -> io::Result<[bool; N]> {
    let mut polled = fds.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
    let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
    rustix::io::retry_on_intr(|| rustix::event::poll(&mut polled, timeout.as_ref()))?;
    Ok(polled.map(|fd| !fd.revents().is_empty()))
}

/// Lets a tokio task wait for a descriptor.
pub fn register(fd: OwnedFd, interest: Interest) -> io::Result<AsyncFd<OwnedFd>> {
    // SAFETY: the result owns the descriptor, which so stays open and the same while registered.
    Ok(unsafe { AsyncFd::register_with_interest(fd, interest) }?)
}

/// Wakes a thread that waits in [`readable`].
pub struct Bell(OwnedFd);

impl Bell {
    pub fn new() -> io::Result<Self> {
        use rustix::event::EventfdFlags;
        Ok(Self(rustix::event::eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?))
    }

    pub fn ring(&self) {
        let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }

    pub fn silence(&self) {
        let _ = rustix::io::read(&self.0, &mut [0; 8]);
    }
}

impl AsFd for Bell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Starts a command in a session of its own, where it cannot reach our terminal.
pub fn in_own_session(command: &mut std::process::Command) -> &mut std::process::Command {
    use std::os::unix::process::CommandExt as _;
    // SAFETY: setsid is one system call, which allocates nothing and takes no lock.
    unsafe { command.pre_exec(|| Ok(rustix::process::setsid().map(drop)?)) }
}
