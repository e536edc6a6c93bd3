//! Follows a container's first process, for its end and for changes of its mounts.

use std::{fs::File, io, os::fd::OwnedFd, sync::Arc, time::Duration};

use rustix::process::{Pid, PidfdFlags};
use sensor_kernel::system;
use tokio::{
    io::{Interest, unix::AsyncFd},
    task::AbortHandle,
};

use super::signal::{Signal, Signals};
use crate::{enforcement::guard::Guard, workload::FirstProcess};

/// Mounts change in bursts.
const MOUNTS_SETTLE: Duration = Duration::from_millis(50);

/// Tells the watcher when the container's mounts change, and the containers' task when the process ends. It
/// stops when it is dropped.
pub struct Follower(AbortHandle);

impl Follower {
    pub fn start(signals: &Signals, guard: &Arc<Guard>, first: &FirstProcess) -> Self {
        let signals = signals.clone();
        let guard = Arc::clone(guard);
        let descriptors = descriptors(first);
        let task = tokio::spawn(async move {
            while let Ok((process, mounts)) = &descriptors {
                tokio::select! {
                    biased;
                    _ = process.readable() => break,
                    Ok(mut changed) = mounts.ready(Interest::PRIORITY) => {
                        tokio::time::sleep(MOUNTS_SETTLE).await;
                        changed.clear_ready();
                        guard.inbox.rescan();
                    }
                }
            }
            // Without descriptors to wait on, ask again in a while.
            if descriptors.is_err() {
                tokio::time::sleep(20 * MOUNTS_SETTLE).await;
            }
            signals.after_notifications(Signal::Exited(guard));
        });
        Self(task.abort_handle())
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.0.abort();
    }
}

fn descriptors(first: &FirstProcess) -> io::Result<(AsyncFd<OwnedFd>, AsyncFd<OwnedFd>)> {
    let pid = Pid::from_raw(first.process.0 as i32).ok_or(io::ErrorKind::InvalidInput)?;
    let process = rustix::process::pidfd_open(pid, PidfdFlags::empty())?;
    let mounts = File::open(first.thread.path("mountinfo"))?;
    Ok((
        system::register(process, Interest::READABLE)?,
        system::register(mounts.into(), Interest::PRIORITY)?,
    ))
}
