//! Makes, inside a container, the system calls that no usual command makes, or makes them faster.
//! It uses nothing but `std`, as the build script compiles it alone.
#![allow(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::string_slice,
    clippy::unwrap_used,
    reason = "a panic fails a test"
)]
#![allow(unsafe_code, reason = "std has no wrapper for these calls")]

mod opens;
mod timing;
mod writes;

use std::{
    env,
    ffi::{CString, c_char, c_int, c_long},
    fs::{self, File},
    io::{self, Result},
    os::{fd::AsRawFd as _, unix::process::CommandExt as _},
    path::Path,
    process::{Command, ExitCode},
    thread,
    time::Duration,
};

unsafe extern "C" {
    fn syscall(number: c_long, ...) -> c_long;
    fn truncate(path: *const c_char, length: i64) -> c_int;
    fn mmap(
        at: *mut u8,
        len: usize,
        protection: c_int,
        flags: c_int,
        fd: c_int,
        offset: i64,
    ) -> *mut u8;
    fn fanotify_mark(group: c_int, flags: u32, mask: u64, at: c_int, path: *const c_char) -> c_int;
    fn setxattr(
        path: *const c_char,
        name: *const c_char,
        value: *const c_char,
        len: usize,
        flags: c_int,
    ) -> c_int;
    fn memfd_create(name: *const c_char, flags: u32) -> c_int;
    fn fork() -> c_int;
    fn fcntl(fd: c_int, command: c_int, ...) -> c_int;
    fn signal(number: c_int, handler: usize) -> usize;
    fn wait(status: *mut c_int) -> c_int;
    safe fn nice(by: c_int) -> c_int;
    safe fn setuid(uid: u32) -> c_int;
}

const SYS_CLONE3: c_long = 435;
const AT_FDCWD: c_long = -100;

fn checked(status: c_long) -> Result<()> {
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

fn number(text: &str) -> u32 {
    text.parse().expect("a number")
}

/// Runs `true` with a pid of our choosing.
fn true_as_pid(pid: u32) -> Result<()> {
    const SIGCHLD: u64 = 17;
    let clone_args = [0, 0, 0, 0, SIGCHLD, 0, 0, 0, (&raw const pid) as u64, 1];
    // SAFETY: with no flags this is a fork, and this process has one thread.
    match unsafe { syscall(SYS_CLONE3, clone_args.as_ptr(), size_of_val(&clone_args)) } {
        0 => Err(Command::new("true").exec()),
        child => {
            checked(child)?;
            // SAFETY: the status may be null.
            checked(unsafe { wait(std::ptr::null_mut()) }.into())
        }
    }
}

fn exec_memfd(path: &str) -> Result<()> {
    // SAFETY: the name is a C string.
    let copy = format!("/proc/self/fd/{}", unsafe { memfd_create(c"dropped".as_ptr(), 0) });
    fs::write(&copy, fs::read(path)?)?;
    Err(Command::new(copy).arg0(path).exec())
}

/// Writes over its first argument, as servers do to show a title.
fn pose_as(word: &str) -> Result<()> {
    let stat = fs::read_to_string("/proc/self/stat")?;
    let start: usize = stat.split(' ').nth(47).and_then(|it| it.parse().ok()).expect("arg_start");
    let first = start + env::args().next().unwrap_or_default().len() + 1;
    let text = CString::new(word)?;
    assert!(word.len() <= "pose-as".len());
    // SAFETY: the first argument is at least as long, and nothing reads it again.
    unsafe { std::ptr::copy(text.as_ptr(), first as *mut c_char, word.len() + 1) };
    Ok(())
}

fn fork_and_wait() -> Result<()> {
    // SAFETY: this process has one thread.
    match unsafe { fork() } {
        0 => std::process::exit(0),
        // SAFETY: the status may be null.
        child => checked(child.into())
            .and_then(|()| checked(unsafe { wait(std::ptr::null_mut()) }.into())),
    }
}

/// Counts the rounds in which a file is opened the instant that its new directories exist.
fn race_new_directories(top: &str, rounds: u32) -> Result<()> {
    let mut escapes = 0;
    for round in 0..rounds {
        let directory = Path::new(top).join(format!("{round}/a/b"));
        fs::create_dir_all(&directory)?;
        escapes += u32::from(File::create(directory.join("file")).is_ok());
        escapes += u32::from(File::open(directory.join("file")).is_ok());
    }
    println!("{escapes}");
    Ok(())
}

/// Takes a lease, creates `flag`, and holds the lease until that is removed. The opens that conflict
/// with it wait in the kernel, after their permission event and before their notification.
fn lease(kind: &str, path: &str, flag: &str) -> Result<()> {
    const F_SETLEASE: c_int = 1024;
    const SIGIO: c_int = 29;
    const SIG_IGN: usize = 1;
    let file = File::open(path)?;
    let pause = || thread::sleep(Duration::from_millis(10));
    // SAFETY: no handler is installed.
    unsafe { signal(SIGIO, SIG_IGN) };
    // SAFETY: this command takes an integer. It fails while the sensor has the file open.
    while unsafe { fcntl(file.as_raw_fd(), F_SETLEASE, c_int::from(kind == "write")) } < 0 {
        pause();
    }
    fs::write(flag, "")?;
    while Path::new(flag).exists() {
        pause();
    }
    Ok(())
}

/// Opens a file until `stop` exists, and prints how often that worked and how often not.
fn hammer(path: &str, stop: &str) {
    let mut opened = 0;
    let mut denied = 0;
    while !Path::new(stop).exists() {
        match File::open(path) {
            Ok(_) => opened += 1,
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => denied += 1,
            Err(_) => {}
        }
    }
    println!("{opened} {denied}");
}

/// Takes a file's marks out of each of another process's fanotify groups that hears of opens.
fn unmark(pid: u32, path: &str) -> Result<()> {
    const SYS_PIDFD_OPEN: c_long = 434;
    const SYS_PIDFD_GETFD: c_long = 438;
    const REMOVE: u32 = 2;
    /// Opens with and without permission, and closes, of the file and of its children.
    const EVENTS: u64 = 0x1_0000 | 0x20 | 0x8 | 0x800_0000;
    let path = CString::new(path)?;
    // SAFETY: the call takes two integers.
    let process = unsafe { syscall(SYS_PIDFD_OPEN, pid, 0) };
    let mut removed = false;
    for entry in fs::read_dir(format!("/proc/{pid}/fd"))?.flatten() {
        if fs::read_link(entry.path()).is_ok_and(|link| link == Path::new("anon_inode:[fanotify]"))
        {
            let fd = number(&entry.file_name().to_string_lossy());
            // SAFETY: the call takes three integers.
            let group = unsafe { syscall(SYS_PIDFD_GETFD, process, fd, 0) } as c_int;
            for mask in [EVENTS, EVENTS & !0x1_0000] {
                // SAFETY: the path is a C string.
                removed |=
                    unsafe { fanotify_mark(group, REMOVE, mask, AT_FDCWD as c_int, path.as_ptr()) }
                        == 0;
            }
        }
    }
    if removed { Ok(()) } else { Err(io::Error::other("it has no such mark")) }
}

fn run(arguments: &[&str]) -> Result<()> {
    match *arguments {
        ["time", ref rest @ ..] => timing::run(rest),
        ["idle", ref rest @ ..] => checked(nice(19).into()).and_then(|()| run(rest)),
        ["nest", top, depth] => {
            env::set_current_dir(top)?;
            (0..number(depth)).try_for_each(|_| {
                fs::create_dir("directory").and_then(|()| env::set_current_dir("directory"))
            })?;
            fs::write("file", "x")
        }
        ["fork", times] => (0..number(times)).try_for_each(|_| fork_and_wait()),
        ["open", path] => File::open(path).map(drop),
        ["open", path, times] => (0..number(times)).try_for_each(|_| File::open(path).map(drop)),
        ["open-to-write", path, times] => {
            (0..number(times)).try_for_each(|_| {
                // The kernel would merge events that follow each other at once.
                thread::sleep(Duration::from_millis(5));
                File::options().read(true).write(true).open(path).map(drop)
            })
        }
        ["try-open", path, times] => {
            println!("{}", (0..number(times)).filter(|_| File::open(path).is_ok()).count());
            Ok(())
        }
        ["open-in-thread", path] => thread::scope(|scope| {
            scope.spawn(|| File::open(path).map(drop)).join().expect("no panic")
        }),
        ["open-as", uid, path] => {
            checked(setuid(number(uid)).into()).and_then(|()| File::open(path).map(drop))
        }
        ["open-to-write", path] => File::options().write(true).open(path).map(drop),
        ["open-by", way, flags, path] => opens::open(way, number(flags), path),
        ["flip-flags", path, times] => opens::flip(path, number(times)),
        ["exec-memfd", path] => exec_memfd(path),
        ["exec-as", name, ref line @ ..] => {
            Err(Command::new(line[0]).arg0(name).args(&line[1..]).exec())
        }
        ["exec-in", directory, ref line @ ..] => {
            env::set_current_dir(directory)?;
            Err(Command::new(line[0]).args(&line[1..]).exec())
        }
        ["set-xattr", path] => {
            let path = CString::new(path)?;
            // SAFETY: the path and the name are C strings, and the value is empty.
            checked(
                unsafe { setxattr(path.as_ptr(), c"user.probe".as_ptr(), c"".as_ptr(), 0, 0) }
                    .into(),
            )
        }
        ["rename", from, to] => fs::rename(from, to),
        ["pose-as", word, path] => {
            pose_as(word)?;
            File::open(path).map(drop)
        }
        ["truncate", path] => {
            let path = CString::new(path)?;
            // SAFETY: the path is a C string.
            checked(unsafe { truncate(path.as_ptr(), 0) }.into())
        }
        ["true-as-pid", pid] => true_as_pid(number(pid)),
        ["write-mapped", path] => writes::mapped(path, None),
        ["write-mapped-late", path, flag] => writes::mapped(path, Some(flag)),
        ["create-unnamed", directory, name] => writes::unnamed(directory, name),
        ["race-new-directories", top, rounds] => race_new_directories(top, number(rounds)),
        ["create-files", top, count] => {
            (0..number(count)).try_for_each(|n| File::create(format!("{top}/{n}")).map(drop))
        }
        ["unmark", pid, path] => unmark(number(pid), path),
        ["chroot", directory] => {
            std::os::unix::fs::chroot(directory)?;
            thread::sleep(Duration::from_secs(3600));
            Ok(())
        }
        ["lease", kind, path, flag] => lease(kind, path, flag),
        ["hammer", path, stop] => {
            hammer(path, stop);
            Ok(())
        }
        _ => Err(io::Error::other("unknown command")),
    }
}

fn main() -> ExitCode {
    // Under any other name, it stands in for a daemon.
    if env::args().next().is_some_and(|name| !name.ends_with("probe")) {
        thread::sleep(Duration::from_secs(600));
    }
    let arguments: Vec<String> = env::args().skip(1).collect();
    match run(&arguments.iter().map(String::as_str).collect::<Vec<_>>()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("probe: {error}");
            ExitCode::FAILURE
        }
    }
}
