//! Runs a command that a user wrote, within limits of time and output.

use std::{
    io::{self, Read as _},
    os::fd::AsFd as _,
    process::{Command, ExitStatus, Stdio},
    time::{Duration, Instant},
};

use rustix::process::{Pid, PidfdFlags, Signal};
use sensor_kernel::system::{in_own_session, readable};

pub const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";

pub struct Finished {
    pub status: ExitStatus,
    /// Standard output and standard error, as they came.
    pub output: String,
    /// There was more output.
    pub truncated: bool,
}

/// `/bin/sh -c`, with none of our environment.
pub fn sh(script: &str) -> Command {
    let mut command = Command::new("/bin/sh");
    command.arg("-c").arg(script).env_clear().env("PATH", PATH);
    command
}

/// The command's process group is killed at the end, so nothing that it started keeps running.
pub fn run(mut command: Command, timeout: Duration, max_output: usize) -> io::Result<Finished> {
    let (mut reader, writer) = io::pipe()?;
    let mut child = in_own_session(&mut command)
        .stdin(Stdio::null())
        .stdout(writer.try_clone()?)
        .stderr(writer)
        .spawn()?;
    drop(command);
    let deadline = Instant::now() + timeout;
    let mut output = Vec::new();
    let mut truncated = false;
    let mut collect = || {
        let ended = rustix::process::pidfd_open(Pid::from_child(&child), PidfdFlags::empty())?;
        let mut buffer = [0; 8192];
        let mut open = true;
        loop {
            let left = deadline.checked_duration_since(Instant::now());
            let left = left.ok_or_else(|| {
                io::Error::new(io::ErrorKind::TimedOut, format!("it took more than {timeout:?}"))
            })?;
            let [has_output, has_ended] = readable(
                [if open { reader.as_fd() } else { ended.as_fd() }, ended.as_fd()],
                Some(left),
            )?;
            if has_output && open && !(has_ended && truncated) {
                let len = reader.read(&mut buffer)?;
                let kept = len.min(max_output - output.len());
                output.extend(buffer.iter().take(kept));
                open = len > 0;
                truncated |= kept < len;
            } else if has_ended {
                return io::Result::Ok(());
            }
        }
    };
    let collected = collect();
    let _ = rustix::process::kill_process_group(Pid::from_child(&child), Signal::KILL);
    if let Err(error) = collected {
        // A process in a frozen cgroup dies only when the cgroup is thawed.
        std::thread::Builder::new().name("reaper".into()).spawn(move || child.wait())?;
        return Err(error);
    }
    Ok(Finished {
        status: child.wait()?,
        output: String::from_utf8_lossy(&output).into_owned(),
        truncated,
    })
}
