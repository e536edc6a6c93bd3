//! The start barrier: each exec of an OCI runtime waits until the containers that are about to start
//! have their marks.
//!
//! Engines run the runtime twice: `create` builds the container and leaves it waiting, and `start`
//! lets it go. By the second exec its root exists, and can be marked before its first instruction.

use std::{
    collections::VecDeque,
    io,
    os::fd::{AsFd as _, OwnedFd},
    path::Path,
    sync::{Arc, Once, Weak},
    time::{Duration, Instant},
};

use rustix::fs::{FileType, Mode, OFlags};
use sensor_kernel::{
    descriptors,
    fanotify::{Answer, PLAIN_EVENT, Scope, mask},
    file,
    procfs::Proc,
    system,
};

use super::runtimes::RuntimeBinaries;
use crate::{
    enforcement::{liveness::Liveness, marks::Marks},
    reporting::{
        health::{self, Feature},
        metrics::{METRICS, Stage},
    },
};

/// It is named after `--hold-timeout`.
pub const THREAD: &str = "hold";
/// How often the binaries are marked again: an upgrade replaces or moves them.
const REMARK: Duration = Duration::from_secs(5);

pub const NO_RUNTIME_BINARY: &str = "no OCI runtime binary was found, so containers are armed just \
    after they start; name it with --runtime-binary, or install `fanward hook`";

/// An exec that waits. It goes on when this is dropped, or at its deadline.
pub struct WaitingExec {
    marks: Arc<Marks>,
    /// The thread that waits.
    pub runtime: Proc,
    binary: OwnedFd,
    released: Once,
}

impl WaitingExec {
    fn release(&self) {
        self.released.call_once(|| {
            self.marks.start_barrier.answer(self.binary.as_fd(), Answer::ALLOW);
        });
    }
}

impl Drop for WaitingExec {
    fn drop(&mut self) {
        self.release();
    }
}

fn mark_binaries(marks: &Marks, binaries: &RuntimeBinaries) {
    let mark = |path: &Path| -> io::Result<()> {
        let binary = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        if file::attributes(binary.as_fd())?.kind != FileType::RegularFile {
            return Err(io::Error::other("not a regular file"));
        }
        marks.start_barrier.mark(Scope::Inode, mask::OPEN_EXEC_PERM, binary.as_fd())
    };
    if binaries.find().iter().filter(|path| mark(path).is_ok()).count() > 0 {
        health::recover(Feature::StartBarrier, "");
    } else {
        health::degrade(Feature::StartBarrier, "", NO_RUNTIME_BINARY);
    }
}

/// `on_exec` gets each exec that waits, and must not wait itself.
pub(super) fn start(
    marks: Arc<Marks>,
    binaries: RuntimeBinaries,
    timeout: Duration,
    on_exec: impl Fn(Arc<WaitingExec>) + Send + 'static,
) -> io::Result<()> {
    mark_binaries(&marks, &binaries);
    system::spawn(THREAD, move || serve(&marks, &binaries, timeout, on_exec))
}

/// Keeps the deadlines itself, so that no other thread's trouble can make a wait longer.
fn serve(
    marks: &Arc<Marks>,
    binaries: &RuntimeBinaries,
    timeout: Duration,
    on_exec: impl Fn(Arc<WaitingExec>),
) {
    system::favour_this_thread();
    let group = &marks.start_barrier;
    let liveness = Liveness::register(THREAD);
    let mut buffer = [0; 4 * PLAIN_EVENT];
    let mut waiting: VecDeque<(Instant, Weak<WaitingExec>)> = VecDeque::new();
    let mut remark_at = Instant::now() + REMARK;
    loop {
        let wake_at = waiting.front().map_or(remark_at, |(deadline, _)| remark_at.min(*deadline));
        liveness.idle();
        let _ = system::readable(
            [group.as_fd()],
            Some(wake_at.saturating_duration_since(Instant::now())),
        );
        liveness.busy();
        let now = Instant::now();
        let events = group.read(&mut buffer);
        if events.is_err() {
            METRICS.lose(Stage::Kernel, 1);
        }
        for (tid, binary) in events.into_iter().flatten().filter_map(|it| Some((it.pid, it.file?)))
        {
            let exec = Arc::new(WaitingExec {
                marks: Arc::clone(marks),
                runtime: Proc(tid),
                binary,
                released: Once::new(),
            });
            // With no descriptor to spare, nothing could be armed either.
            if descriptors::spare(&exec.binary).is_ok() {
                waiting.push_back((now + timeout, Arc::downgrade(&exec)));
                on_exec(exec);
            }
        }
        while let Some((_, exec)) =
            waiting.pop_front_if(|(deadline, exec)| *deadline <= now || exec.strong_count() == 0)
        {
            if let Some(exec) = exec.upgrade() {
                exec.release();
            }
        }
        if now >= remark_at {
            remark_at = now + REMARK;
            mark_binaries(marks, binaries);
        }
    }
}
