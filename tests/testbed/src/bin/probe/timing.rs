//! The probe's part in the benchmark. Each measurement prints a median and a p99, in microseconds.

use std::{
    ffi::{CString, c_char, c_int},
    fs::{self, File},
    hint::black_box,
    io::{Error, Read as _, Result, Write as _},
    os::fd::{FromRawFd as _, OwnedFd},
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant, SystemTime},
};

use super::{AT_FDCWD, checked, number};

unsafe extern "C" {
    fn sched_setaffinity(pid: c_int, size: usize, mask: *const u64) -> c_int;
    fn clock_gettime(clock: c_int, time: *mut [i64; 2]) -> c_int;
    safe fn fanotify_init(flags: u32, file_flags: u32) -> c_int;
    fn fanotify_mark(group: c_int, flags: u32, mask: u64, at: c_int, path: *const c_char) -> c_int;
}

fn pin_to(cpu: usize) -> Result<()> {
    let mut mask = [0u64; 16];
    mask[cpu / 64] = 1 << (cpu % 64);
    // SAFETY: the mask has the size that is given.
    checked(unsafe { sched_setaffinity(0, size_of_val(&mask), mask.as_ptr()) }.into())
}

/// The CPU time of another process, with that of its threads that have ended.
fn print_cpu_time(pid: u32) -> Result<()> {
    let clock = (!(pid as c_int) << 3) | 2;
    let mut time = [0; 2];
    // SAFETY: on the 64-bit systems that the tests run on, a `timespec` is two such numbers.
    checked(unsafe { clock_gettime(clock, &mut time) }.into())?;
    println!("{}.{:09}", time[0], time[1]);
    Ok(())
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

fn median_and_p99(mut samples: Vec<Duration>) -> [f64; 2] {
    samples.sort();
    [50, 99].map(|percent| samples[samples.len() * percent / 100].as_secs_f64() * 1e6)
}

fn print(samples: Vec<Duration>) {
    let [median, p99] = median_and_p99(samples);
    println!("{median} {p99}");
}

/// Work that no sensor has a part in, and that slows down with the machine as an open does.
fn look_up_path() -> Result<()> {
    fs::metadata("/proc/version").map(drop)
}

/// The same for an exec. So large an allocation is mapped anew each time.
fn fault_pages_in() -> Result<()> {
    let mut memory = Vec::with_capacity(64 << 20);
    memory.resize(256 << 10, 1u8);
    black_box(memory);
    Ok(())
}

fn execute(program: &str, arguments: &[&str]) -> Result<()> {
    let status = Command::new(program).args(arguments).stdout(Stdio::null()).status()?;
    if status.success() { Ok(()) } else { Err(Error::other(format!("{program}: {status}"))) }
}

/// Takes turns between the work and the yardstick. After the work's median and p99, it prints the
/// work's time in yardsticks.
fn print_with_yardstick(
    times: u32,
    yardstick: fn() -> Result<()>,
    work: impl Fn() -> Result<()>,
) -> Result<()> {
    const TURNS: u32 = 100;
    const FEWEST_YARDSTICKS: u32 = 30;
    let each_turn = times.div_ceil(TURNS);
    let mut all = Vec::new();
    let mut ratios = Vec::new();
    for _ in 0..TURNS.min(times) {
        let samples = sample(each_turn, Duration::ZERO, &work)?;
        all.extend(&samples);
        let units = sample(each_turn.max(FEWEST_YARDSTICKS), Duration::ZERO, yardstick)?;
        let [unit, _] = median_and_p99(units);
        ratios.push(median_and_p99(samples)[0] / unit);
    }
    ratios.sort_by(f64::total_cmp);
    let [median, p99] = median_and_p99(all);
    println!("{median} {p99} {}", ratios[ratios.len() / 2]);
    Ok(())
}

/// Makes the opens of a file wait for the group that this gives.
fn mark(path: &str) -> Result<File> {
    const CLASS_CONTENT: u32 = 4;
    const ADD: u32 = 1;
    const OPEN_PERM: u64 = 0x1_0000;
    let fd = fanotify_init(CLASS_CONTENT, 0);
    let path = CString::new(path)?;
    checked(fd.into())?;
    // SAFETY: the descriptor is new, and nothing else knows of it.
    let group = unsafe { File::from_raw_fd(fd) };
    // SAFETY: the path is a C string.
    checked(unsafe { fanotify_mark(fd, ADD, OPEN_PERM, AT_FDCWD as c_int, path.as_ptr()) }.into())?;
    println!("ready");
    Ok(group)
}

/// The least that any sensor must do: read an event, allow it and close its file.
fn respond(mut group: &File) -> Result<()> {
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
        ["pinned", ref rest @ ..] => pin_to(0).and_then(|()| run(rest)),
        ["respond", path] => respond(&mark(path)?),
        ["respond-on-each-cpu", path] => {
            let cpus = thread::available_parallelism()?.get();
            let group = &mark(path)?;
            thread::scope(|scope| {
                for cpu in 1..cpus {
                    scope.spawn(move || pin_to(cpu).and_then(|()| respond(group)));
                }
                pin_to(0).and_then(|()| respond(group))
            })
        }
        ["cpu", pid] => print_cpu_time(number(pid)),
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
        ["open", path, times] => {
            print_with_yardstick(number(times), look_up_path, || File::open(path).map(drop))
        }
        ["read", path, times] => {
            print_with_yardstick(number(times), look_up_path, || fs::read(path).map(drop))
        }
        ["exec", times, program, ref arguments @ ..] => {
            print_with_yardstick(number(times), fault_pages_in, || execute(program, arguments))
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
        _ => Err(Error::other("unknown measurement")),
    }
}
