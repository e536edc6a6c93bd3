//! The sensor's own process and clocks.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    sync::LazyLock,
    time::Duration,
};

use rustix::{
    event::{PollFd, PollFlags},
    param::page_size,
    time::{ClockId, Timespec},
};
use tokio::io::{Interest, unix::AsyncFd};

const FAVOURED: i32 = -10;

fn nanoseconds(clock: ClockId) -> i64 {
    let Timespec { tv_sec, tv_nsec } = rustix::time::clock_gettime(clock);
    tv_sec * 1_000_000_000 + tv_nsec
}

/// The clock of eBPF events, in nanoseconds.
pub fn monotonic_now() -> u64 {
    nanoseconds(ClockId::Monotonic) as u64
}

/// Nanoseconds since boot. Nobody can set this clock.
pub fn boot_now() -> u64 {
    nanoseconds(ClockId::Boottime) as u64
}

/// Nanoseconds since the epoch.
pub fn wall_now() -> i64 {
    nanoseconds(ClockId::Realtime)
}

/// Nanoseconds since the epoch, from nanoseconds since boot.
pub fn wall_time(since_boot: u64) -> i64 {
    wall_now() - nanoseconds(ClockId::Boottime) + since_boot as i64
}

pub fn boot_id() -> &'static str {
    static ID: LazyLock<String> = LazyLock::new(|| {
        std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default()
    });
    ID.trim()
}

/// Ctrl-Z would stop the supervisor with the sensor, and nobody would free the opens that wait. The
/// processes that this one starts ignore it too.
pub fn ignore_terminal_stops() {
    for signal in [libc::SIGTSTP, libc::SIGTTIN, libc::SIGTTOU] {
        // SAFETY: no handler is installed.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
}

/// Has the kernel end this process in a second, whatever it is doing then.
pub fn end_soon() {
    // SAFETY: the call takes an integer.
    unsafe { libc::alarm(1) };
}

/// Starts a thread of this name, which nobody will join.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name(name.to_owned()).spawn(work).map(drop)
}

/// Puts the calling thread ahead of the workloads that wait for it, where we may.
pub fn favour_this_thread() {
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), FAVOURED);
}

/// Undoes what was inherited of [`favour_this_thread`].
pub fn stop_favouring_this_thread() {
    if rustix::process::getpriority_process(None) == Ok(FAVOURED) {
        let _ = rustix::process::setpriority_process(None, 0);
    }
}

/// Gives the calling thread, and what it starts, the last claim on CPUs and disks.
pub fn disfavour_this_thread() {
    const THREAD: libc::c_int = 1;
    const LOWEST_BEST_EFFORT: libc::c_int = 2 << 13 | 7;
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 19);
    // SAFETY: the call takes three integers.
    unsafe { libc::syscall(libc::SYS_ioprio_set, THREAD, 0, LOWEST_BEST_EFFORT) };
}

/// How many CPUs this thread may run on.
pub fn allowed_cpus() -> usize {
    rustix::thread::sched_getaffinity(None).map_or(1, |allowed| allowed.count() as usize)
}

/// Stops the allocator from keeping, in each thread's heap, twice the largest block that was ever freed.
/// [`release_free_memory`] does not reach that part.
pub fn keep_little_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes two integers.
    unsafe {
        libc::mallopt(libc::M_TRIM_THRESHOLD, 128 << 10);
    }
}

/// Gives the allocator's free pages back to the kernel.
pub fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it touches only memory that is already free.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// The kernel's version.
pub fn release() -> String {
    rustix::system::uname().release().to_string_lossy().into_owned()
}

/// Unmaps this program's code. What runs again comes back from the page cache, and the kernel can
/// take the rest: most of it has run once, at the start or for a compliance check.
pub fn release_idle_code() {
    // SAFETY: the linker defines both, and only their addresses are taken.
    unsafe extern "C" {
        static __executable_start: u8;
        static etext: u8;
    }
    let start = &raw const __executable_start;
    let end = &raw const etext;
    let len = (end.addr() - start.addr()) / page_size() * page_size();
    // SAFETY: the linker puts only read-only segments between these two, which are never relocated.
    // So the same bytes are read from the file again.
    unsafe { libc::madvise(start.cast_mut().cast(), len, libc::MADV_DONTNEED) };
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
    let fd = super::descriptors::spare(fd)?;
    // SAFETY: the result owns the descriptor, which so stays open and the same while registered.
    Ok(unsafe { AsyncFd::register_with_interest(fd, interest) }?)
}

/// Wakes a thread that waits in [`readable`].
pub struct Wakeup(OwnedFd);

impl Wakeup {
    pub fn new() -> io::Result<Self> {
        use rustix::event::EventfdFlags;
        Ok(Self(rustix::event::eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?))
    }

    pub fn set(&self) {
        let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }

    pub fn clear(&self) {
        let _ = rustix::io::read(&self.0, &mut [0; 8]);
    }
}

impl AsFd for Wakeup {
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
