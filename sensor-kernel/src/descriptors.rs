//! Keeps the last descriptors for the gate: the kernel denies an open whose event it cannot give us
//! one for.
//!
//! A new descriptor gets the lowest free number, so a high number means that all below are in use.
//! Whoever would keep one, and is not the gate, gives it back if its number is in the reserve.

use std::{
    io,
    os::fd::{AsFd, AsRawFd as _, RawFd},
    sync::atomic::{AtomicBool, AtomicI32, Ordering::Relaxed},
};

use rustix::process::{Resource, Rlimit};

/// No descriptor's number is this high, so that unanswered events can be found by trying them all.
pub const MOST: RawFd = 1 << 16;
const FEWEST: RawFd = 128;
const RESERVE: RawFd = 1024;

static LIMIT: AtomicI32 = AtomicI32::new(RawFd::MAX);
static WAS_SHORT: AtomicBool = AtomicBool::new(false);

/// Raises the limit as far as is allowed and needed.
pub fn set_limit() -> io::Result<()> {
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    let limit = maximum.unwrap_or(u64::MAX).min(MOST as u64);
    if limit < FEWEST as u64 {
        return Err(io::Error::other(format!(
            "the limit on open files is {limit}; raise it to at least {FEWEST}"
        )));
    }
    rustix::process::setrlimit(Resource::Nofile, Rlimit { current: Some(limit), maximum })?;
    LIMIT.store(limit as RawFd, Relaxed);
    Ok(())
}

pub fn limit() -> RawFd {
    LIMIT.load(Relaxed).min(MOST)
}

pub fn reserve() -> usize {
    RESERVE.min(limit() / 2) as usize
}

pub fn is_reserved(fd: RawFd) -> bool {
    fd >= LIMIT.load(Relaxed) - reserve() as RawFd
}

/// Passes on a new descriptor, unless it is one of the reserve.
pub fn spare<T: AsFd>(new: T) -> io::Result<T> {
    if !is_reserved(new.as_fd().as_raw_fd()) {
        return Ok(new);
    }
    WAS_SHORT.store(true, Relaxed);
    Err(io::Error::from_raw_os_error(libc::EMFILE))
}

/// Whether any was refused since this was last asked.
pub fn take_shortage() -> bool {
    WAS_SHORT.swap(false, Relaxed)
}

/// Whether there are enough to spare for arming one more container.
pub fn has_room() -> bool {
    let trial: Vec<_> = (0..8).map(|_| rustix::io::fcntl_dupfd_cloexec(io::stderr(), 0)).collect();
    trial.iter().all(|fd| fd.as_ref().is_ok_and(|fd| !is_reserved(fd.as_raw_fd())))
}
