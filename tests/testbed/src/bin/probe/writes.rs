//! The writes that raise no event, or none with a name.

use std::{
    ffi::{CString, c_long},
    fs::{self, File},
    io::{Result, Write as _},
    os::{fd::AsRawFd as _, unix::fs::OpenOptionsExt as _},
    thread,
    time::Duration,
};

use crate::{AT_FDCWD, checked, mmap, syscall};

/// Changes the first byte through a mapping. With a `flag`, it first closes the descriptor, makes that
/// file and waits until it is deleted. It then keeps the mapping for good.
pub fn mapped(path: &str, flag: Option<&str>) -> Result<()> {
    let file = File::options().read(true).write(true).open(path)?;
    // SAFETY: a new shared mapping of one byte overlaps nothing of ours.
    let first = unsafe { mmap(std::ptr::null_mut(), 1, 3, 1, file.as_raw_fd(), 0) };
    checked(first as c_long)?;
    if let Some(flag) = flag {
        drop(file);
        File::create(flag)?;
        while fs::exists(flag)? {
            thread::sleep(Duration::from_millis(10));
        }
    } else {
        // On a tmpfs, a store to a page that was read first leaves the file's times as they are.
        // SAFETY: the byte has just been mapped.
        unsafe { first.read_volatile() };
    }
    // SAFETY: the byte has just been mapped for writing.
    unsafe { first.write_volatile(b'#') };
    thread::sleep(Duration::from_secs(if flag.is_some() { 3600 } else { 0 }));
    Ok(())
}

/// Writes its name into a file of `O_TMPFILE`, and then gives it that name.
pub fn unnamed(directory: &str, name: &str) -> Result<()> {
    const IS_X86: bool = cfg!(target_arch = "x86_64");
    const O_TMPFILE: i32 = if IS_X86 { 0o20200000 } else { 0o20040000 };
    const SYS_LINKAT: c_long = if IS_X86 { 265 } else { 37 };
    const FOLLOW: c_long = 0x400;
    let mut file = File::options().write(true).custom_flags(O_TMPFILE).open(directory)?;
    file.write_all(name.as_bytes())?;
    let from = CString::new(format!("/proc/self/fd/{}", file.as_raw_fd()))?;
    let to = CString::new(format!("{directory}/{name}"))?;
    // SAFETY: both paths are C strings.
    checked(unsafe { syscall(SYS_LINKAT, AT_FDCWD, from.as_ptr(), AT_FDCWD, to.as_ptr(), FOLLOW) })
}
