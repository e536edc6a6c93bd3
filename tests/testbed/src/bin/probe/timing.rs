//! The probe's part in the benchmark. Each command prints a median and a p99, in microseconds.

use std::{
    ffi::{CString, c_char, c_int},
    fs::{self, File},
    io::{Read as _, Result, Write as _},
    os::fd::{FromRawFd as _, OwnedFd},
    process::Command,
    thread,
    time::{Duration, Instant, SystemTime},
};

use super::{AT_FDCWD, checked, number};

unsafe extern "C" {
    fn sched_setaffinity(pid: c_int, size: usize, mask: *const u64) -> c_int;
    safe fn fanotify_init(flags: u32, file_flags: u32) -> c_int;
    fn fanotify_mark(group: c_int, flags: u32, mask: u64, at: c_int, path: *const c_char) -> c_int;
}

fn pin_to_first_cpu() -> Result<()> {
    // SAFETY: the mask is one word, as its size says.
    checked(unsafe { sched_setaffinity(0, 8, &1) }.into())
}

fn sample(times: u32, pause: Duration, work: impl Fn() -> Result<()>) -> Result<Vec<Duration>> {
    let once = |_| {
        if !pause.is_zero() {
            thread::sleep(pause);
        }
        let began = Instant::now();
        work().map(|()| began.elapsed())
    };
    (0..times).map(once).collect()
}

fn print(mut samples: Vec<Duration>) {
    samples.sort();
    let micros = |percent: usize| samples[samples.len() * percent / 100].as_secs_f64() * 1e6;
    println!("{} {}", micros(50), micros(99));
}

/// The least that any sensor must do: read an event, allow it and close its file.
fn respond(path: &str) -> Result<()> {
    const CLASS_CONTENT: u32 = 4;
    const ADD: u32 = 1;
    const OPEN_PERM: u64 = 0x1_0000;
    let fd = fanotify_init(CLASS_CONTENT, 0);
    let path = CString::new(path)?;
    checked(fd.into())?;
    // SAFETY: the descriptor is new, and nothing else knows of it.
    let mut group = unsafe { File::from_raw_fd(fd) };
    // SAFETY: the path is a C string.
    checked(unsafe { fanotify_mark(fd, ADD, OPEN_PERM, AT_FDCWD as c_int, path.as_ptr()) }.into())?;
    println!("ready");
    loop {
        let mut event = [0; 24];
        group.read_exact(&mut event)?;
        let file = [event[16], event[17], event[18], event[19]];
        group.write_all([file, 1u32.to_ne_bytes()].as_flattened())?;
        // SAFETY: the kernel made this descriptor for this event.
        drop(unsafe { OwnedFd::from_raw_fd(c_int::from_ne_bytes(file)) });
    }
}

pub fn run(arguments: &[&str]) -> Result<()> {
    match *arguments {
        ["pinned", ref rest @ ..] => pin_to_first_cpu().and_then(|()| run(rest)),
        ["respond", path] => respond(path),
        ["open", path, times, pause, openers] => {
            let pause = Duration::from_micros(number(pause).into());
            let opener = || sample(number(times), pause, || File::open(path).map(drop));
            let samples: Result<Vec<_>> = thread::scope(|scope| {
                let others: Vec<_> = (1..number(openers)).map(|_| scope.spawn(opener)).collect();
                [opener()]
                    .into_iter()
                    .chain(others.into_iter().map(|other| other.join().expect("no panic")))
                    .collect()
            });
            samples.map(|samples| print(samples.concat()))
        }
        ["read", path, times] => {
            sample(number(times), Duration::ZERO, || fs::read(path).map(drop)).map(print)
        }
        ["exec", path, times] => {
            sample(number(times), Duration::ZERO, || Command::new(path).status().map(drop))
                .map(print)
        }
        // One sample: the whole pass.
        ["tree", top, directories, files] => {
            let paths =
                |directory| (0..number(files)).map(move |file| format!("{top}/{directory}/{file}"));
            let pass = || {
                (0..number(directories))
                    .flat_map(paths)
                    .try_for_each(|path| File::open(path).map(drop))
            };
            sample(1, Duration::ZERO, pass).map(print)
        }
        // Prints the time at which each file's open began, in microseconds since the epoch.
        ["each", top, files] => {
            for file in 0..number(files) {
                thread::sleep(Duration::from_millis(3));
                let began = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
                drop(File::open(format!("{top}/{file}")));
                println!("{}", began.as_micros());
            }
            Ok(())
        }
        _ => Err(std::io::Error::other("unknown measurement")),
    }
}
