//! Commands, daemons and waits, each with a time limit.

use std::{
    ffi::OsStr,
    fs::{self, File},
    io::{Read as _, Seek as _},
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    thread,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal};

use crate::{cgroup_prefix, waits};

/// Limits that only a hang reaches. No test measures speed by them.
const COMMAND_LIMIT: Duration = Duration::from_secs(300);
const WAIT_LIMIT: Duration = Duration::from_secs(60);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

pub(crate) fn poll<T>(limit: Duration, mut look: impl FnMut() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + limit;
    let mut pause = Duration::from_millis(1);
    loop {
        let began = Instant::now();
        match look() {
            // A costly look must leave the CPU to what it waits for.
            None if Instant::now() < deadline => {
                thread::sleep(pause.max(began.elapsed().min(LONGEST_PAUSE)))
            }
            found => return found,
        }
        pause = Duration::from_millis(40).min(pause + pause / 4);
    }
}

#[track_caller]
pub fn eventually_some<T>(what: &str, look: impl FnMut() -> Option<T>) -> T {
    match poll(WAIT_LIMIT, look) {
        Some(found) => found,
        None => panic!("waited {WAIT_LIMIT:?} in vain for {what}"),
    }
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    eventually_some(what, || holds().then_some(()));
}

/// Waits for a count to reach `goal`, for as long as it keeps changing.
#[track_caller]
pub fn eventually_moving(what: &str, mut count: impl FnMut() -> u64, goal: u64) {
    let mut last = count();
    while last != goal {
        last = eventually_some(&format!("{what} (at {last} of {goal})"), || {
            Some(count()).filter(|now| *now != last)
        });
    }
}

/// For a process that a daemon of ours has started. SIGSTOP has taken effect when this returns.
pub fn signal(pid: u32, signal: Signal) {
    let _ = Pid::from_raw(pid as i32).map(|pid| rustix::process::kill_process(pid, signal));
    let is_going = |thread: fs::DirEntry| {
        let status = fs::read_to_string(thread.path().join("status")).unwrap_or_default();
        status.contains("State:\tR") || status.contains("State:\tS")
    };
    if signal == Signal::STOP {
        eventually("it has stopped", || {
            !fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten().any(is_going)
        });
    }
}

#[derive(Debug)]
pub struct Output {
    pub command: String,
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// What it printed, trimmed. It must have succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self.stdout.trim().to_owned()
    }

    /// It must have failed with EPERM.
    #[track_caller]
    pub fn denied(self) {
        assert!(
            self.code != Some(0) && self.stderr.contains("Operation not permitted"),
            "not denied: {self:#?}"
        );
    }
}

pub trait Run {
    /// Runs a command to its end.
    fn run(&mut self) -> Output;
}

fn spawn(command: &mut Command) -> Child {
    // However a test comes to run fanward, that must not look at other tests' containers.
    command.env("FANWARD_CGROUP_PREFIX", cgroup_prefix());
    let started = command.stdin(Stdio::null()).spawn();
    started.unwrap_or_else(|error| {
        panic!("cannot start {command:?}: {error}; `cargo xtask test` installs what the tests need")
    })
}

fn wait(child: &mut Child, limit: Duration) -> Option<ExitStatus> {
    poll(limit, || child.try_wait().ok().flatten()).or_else(|| {
        let _ = child.kill();
        let _ = child.wait();
        None
    })
}

impl Run for Command {
    fn run(&mut self) -> Output {
        // Files rather than pipes, which a daemon that the command leaves behind would hold open.
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().expect("a temporary file"));
        let share = |file: &File| file.try_clone().expect("a descriptor");
        let mut child = spawn(self.stdout(share(&stdout)).stderr(share(&stderr)));
        let status = poll(COMMAND_LIMIT, || child.try_wait().ok().flatten());
        let waits = if status.is_none() { waits::summary() } else { String::new() };
        wait(&mut child, Duration::ZERO);
        let [stdout, stderr] = [stdout, stderr].map(|mut file| {
            let mut bytes = Vec::new();
            file.rewind().and_then(|()| file.read_to_end(&mut bytes)).expect("its output");
            String::from_utf8_lossy(&bytes).into_owned()
        });
        assert!(
            status.is_some() || thread::panicking(),
            "{self:?} hung: {stdout}{stderr}\n--- where threads wait\n{waits}"
        );
        Output {
            command: format!("{self:?}"),
            code: status.and_then(|status| status.code()),
            stdout,
            stderr,
        }
    }
}

/// A process that runs until this is dropped, or until the thread that started it dies.
pub struct Daemon {
    child: Child,
    log: PathBuf,
}

impl Daemon {
    pub fn command(program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("setpriv");
        command.args(["--pdeathsig", "TERM"]).arg(program);
        command
    }

    /// Its standard error goes to `log`, and its output beside that, to `.out`.
    pub fn start(command: &mut Command, log: &Path) -> Self {
        command.stdout(File::create(log.with_extension("out")).expect("a log file"));
        Self::start_redirected(command.stderr(File::create(log).expect("a log file")), log)
    }

    /// For a command whose output is directed already.
    pub fn start_redirected(command: &mut Command, log: &Path) -> Self {
        Self { child: spawn(command), log: log.to_owned() }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub fn stdout(&self) -> String {
        fs::read_to_string(self.log.with_extension("out")).unwrap_or_default()
    }

    pub fn signal(&self, signal: Signal) {
        self::signal(self.pid(), signal);
    }

    /// Waits for something that the daemon is to bring about, and fails at once if it ends.
    #[track_caller]
    pub fn until(&mut self, what: &str, mut holds: impl FnMut() -> bool) {
        eventually(what, || {
            let ended = self.child.try_wait().ok().flatten();
            assert!(ended.is_none(), "it ended with {ended:?} before {what}:\n{}", self.log());
            holds()
        });
    }

    /// Waits for it to end by itself. `None` if it had to be killed.
    pub fn wait(&mut self) -> Option<ExitStatus> {
        wait(&mut self.child, WAIT_LIMIT)
    }

    /// Ends it with SIGKILL.
    pub(crate) fn kill(&mut self) {
        let _ = self.child.kill();
        self.wait();
    }

    /// Ends it with SIGTERM.
    pub fn stop(&mut self) -> Option<ExitStatus> {
        if self.child.try_wait().is_ok_and(|ended| ended.is_none()) {
            self.signal(Signal::TERM);
            self.signal(Signal::CONT);
        }
        self.wait()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.stop();
    }
}
