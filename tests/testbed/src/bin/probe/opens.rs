//! The opens whose flags /proc does not show.

use std::{
    ffi::{CString, c_int, c_long},
    fs::File,
    io::{Error, Result},
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    thread,
};

use crate::{AT_FDCWD, checked, mmap, syscall};

const SYS_OPENAT2: c_long = 437;
const READ_AND_WRITE: c_int = 3;

fn openat2(path: &CString, how: &[AtomicU64; 3]) -> c_long {
    // SAFETY: the path is a C string, and `open_how` is three words.
    unsafe { syscall(SYS_OPENAT2, AT_FDCWD, path.as_ptr(), how.as_ptr(), size_of_val(how)) }
}

fn mapped(len: usize, flags: c_int, fd: c_int, offset: i64) -> Result<&'static mut [u32]> {
    // SAFETY: a new mapping overlaps nothing of ours.
    let start = unsafe { mmap(std::ptr::null_mut(), len, READ_AND_WRITE, flags, fd, offset) };
    checked(start as c_long)?;
    // SAFETY: it is aligned and has this length, and is never unmapped.
    Ok(unsafe { std::slice::from_raw_parts_mut(start.cast(), len / 4) })
}

fn from_kernel(result: i32) -> Result<()> {
    if result < 0 { Err(Error::from_raw_os_error(-result)) } else { Ok(()) }
}

/// With the system call of a 32-bit program.
#[cfg(target_arch = "x86_64")]
fn open_32_bit(path: &CString, flags: u32) -> Result<()> {
    const PRIVATE_ANONYMOUS_32BIT: c_int = 0x62;
    let low = mapped(4096, PRIVATE_ANONYMOUS_32BIT, -1, 0)?.as_mut_ptr();
    // SAFETY: the tests' paths are shorter than the page, which is all zeros.
    unsafe { std::ptr::copy(path.as_ptr(), low.cast(), path.count_bytes()) };
    let mut result = 5;
    // SAFETY: this is `open`, which reads the path. The compiler keeps rbx for itself, so it is put back.
    unsafe {
        std::arch::asm!("xchg rbx, rsi", "int 0x80", "xchg rbx, rsi", inout("eax") result, inout("rsi") low => _,
            in("ecx") flags, in("edx") 0, clobber_abi("C"));
    }
    from_kernel(result)
}

const SYS_ENTER: c_long = 426;
/// Bits of a request's first word.
const ASYNC: u32 = 16 << 8;
const LINKED: u32 = 4 << 8;

struct Ring {
    fd: c_long,
    queues: &'static mut [u32],
    /// The places in `queues` of the number of completions, and of their list.
    completed: usize,
    completions: usize,
}

/// The first eight words of a request.
fn request(first: u32, fd: c_int, address: u64, len: u32, flags: u32) -> [u32; 8] {
    [first, fd as u32, 0, 0, address as u32, (address >> 32) as u32, len, flags]
}

fn open_request(path: &CString, flags: u32, how: u32) -> [u32; 8] {
    const OPENAT: u32 = 18;
    request(OPENAT | how, AT_FDCWD as c_int, path.as_ptr() as u64, 0, flags)
}

impl Ring {
    /// The kernel copies what the requests point at before this returns.
    fn submit(requests: &[[u32; 8]]) -> Result<Self> {
        const SYS_SETUP: c_long = 425;
        const SHARED: c_int = 1;
        let mut parameters = [0u32; 30];
        // SAFETY: `io_uring_params` has this size.
        let fd = unsafe { syscall(SYS_SETUP, 2, parameters.as_mut_ptr()) };
        checked(fd)?;
        let queues = mapped(4096, SHARED, fd as c_int, 0)?;
        let places = mapped(4096, SHARED, fd as c_int, 0x1000_0000)?;
        let [tail, order, completed, completions] =
            [11, 16, 21, 25].map(|at| parameters[at] as usize / 4);
        for (at, request) in requests.iter().enumerate() {
            places[16 * at..][..8].copy_from_slice(request);
            queues[order + at] = at as u32;
        }
        queues[tail] = requests.len() as u32;
        // SAFETY: the requests are in place, and what they point at outlives the call.
        checked(unsafe { syscall(SYS_ENTER, fd, requests.len(), 0, 0, 0usize, 0usize) })?;
        Ok(Self { fd, queues, completed, completions })
    }

    /// Waits for this many to end, and gives the outcome of the last.
    fn outcome(&self, count: usize) -> Result<()> {
        // SAFETY: the kernel writes these words of the mapping.
        let word = |at: usize| unsafe { (&raw const self.queues[at]).read_volatile() };
        // The end of a timeout ends the wait too.
        while (word(self.completed) as usize) < count {
            // SAFETY: the call takes no memory.
            checked(unsafe { syscall(SYS_ENTER, self.fd, 0, count, 1, 0usize, 0usize) })?;
        }
        from_kernel(word(self.completions + 4 * count - 2) as i32)
    }
}

/// Has io_uring make the open later, while its thread is in another open, which only reads.
fn open_in_disguise(path: &CString, flags: u32) -> Result<()> {
    const TIMEOUT: u32 = 11;
    const IS_SUCCESS: u32 = 1 << 5;
    const SYS_MKNODAT: c_long = if cfg!(target_arch = "x86_64") { 259 } else { 33 };
    let fifo = format!("/tmp/fifo-{}", std::process::id());
    let name = CString::new(fifo.clone())?;
    // SAFETY: the path is a C string.
    checked(unsafe { syscall(SYS_MKNODAT, AT_FDCWD, name.as_ptr(), 0o10600, 0) })?;
    let pause = [0i64, 200_000_000];
    let first = request(TIMEOUT | LINKED, -1, pause.as_ptr() as u64, 1, IS_SUCCESS);
    let ring = Ring::submit(&[first, open_request(path, flags, 0)])?;
    thread::scope(|scope| {
        let waiter = scope.spawn(|| {
            let outcome = ring.outcome(2);
            File::options().write(true).open(&fifo).and(outcome)
        });
        File::open(&fifo).and(waiter.join().expect("no panic"))
    })
}

pub fn open(way: &str, flags: u32, path: &str) -> Result<()> {
    let path = CString::new(path)?;
    match way {
        "openat2" => checked(openat2(&path, &[flags.into(), 0, 0].map(AtomicU64::new))),
        "ring" => Ring::submit(&[open_request(&path, flags, 0)])?.outcome(1),
        "ring-worker" => Ring::submit(&[open_request(&path, flags, ASYNC)])?.outcome(1),
        "ring-in-disguise" => open_in_disguise(&path, flags),
        #[cfg(target_arch = "x86_64")]
        "32-bit" => open_32_bit(&path, flags),
        _ => Err(Error::other("unknown way")),
    }
}

/// Opens a file again and again, while another thread flips the flags between reading and writing.
/// Prints how many opens could read, and how many could write.
pub fn flip(path: &str, times: u32) -> Result<()> {
    const F_GETFL: c_int = 3;
    let path = CString::new(path)?;
    let how = [0; 3].map(AtomicU64::new);
    let is_done = AtomicBool::new(false);
    let mut counts = [0; 2];
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                how[0].fetch_xor(1, Relaxed);
            }
        });
        for fd in (0..times).map(|_| openat2(&path, &how)).filter(|fd| *fd >= 0) {
            // SAFETY: the command takes no argument.
            counts[unsafe { crate::fcntl(fd as c_int, F_GETFL) } as usize & 1] += 1;
        }
        is_done.store(true, Relaxed);
    });
    println!("{} {}", counts[0], counts[1]);
    Ok(())
}
