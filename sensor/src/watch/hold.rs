//! Holds each exec of an OCI runtime until the containers that are about to start are armed.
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

use super::{Watch, registry::Signal, spawn};
use crate::{
    health::{self, Feature},
    kernel::{
        descriptors,
        fanotify::{Answer, PLAIN_EVENT, Scope, mask},
        file,
        procfs::Proc,
        system,
    },
    liveness::Liveness,
    metrics::{METRICS, Stage},
};

/// How often the binaries are marked again: an upgrade replaces or moves them.
const REMARK: Duration = Duration::from_secs(5);

pub const NO_RUNTIME_BINARY: &str = "no OCI runtime binary was found, so containers are armed just \
    after they start; name it with --runtime-binary, or install `fanward hook`";

/// An exec that waits. It goes on when this is dropped, or at its deadline.
pub struct Held {
    watch: Arc<Watch>,
    /// The thread that waits.
    pub runtime: Proc,
    binary: OwnedFd,
    released: Once,
}

impl Held {
    fn release(&self) {
        self.released.call_once(|| {
            self.watch.marks.hold.answer(self.binary.as_fd(), Answer::ALLOW);
        });
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.release();
    }
}

fn mark_binaries(watch: &Watch) {
    let mark = |path: &Path| -> io::Result<()> {
        let binary = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        if file::attributes(binary.as_fd())?.kind != FileType::RegularFile {
            return Err(io::Error::other("not a regular file"));
        }
        watch.marks.hold.mark(Scope::Inode, mask::OPEN_EXEC_PERM, binary.as_fd())
    };
    if watch.options.runtime_binaries.find().iter().filter(|path| mark(path).is_ok()).count() > 0 {
        health::recover(Feature::Hold, "");
    } else {
        health::degrade(Feature::Hold, "", NO_RUNTIME_BINARY);
    }
}

pub fn start(watch: &Arc<Watch>) -> io::Result<()> {
    if watch.options.hold_timeout.is_zero() {
        return Ok(());
    }
    mark_binaries(watch);
    let watch = Arc::clone(watch);
    spawn("hold", move || serve(&watch))
}

/// Keeps the deadlines itself, so that no other thread's trouble can make a hold longer.
fn serve(watch: &Arc<Watch>) {
    system::favour_this_thread();
    let (group, vital) = (&watch.marks.hold, Liveness::register("hold"));
    let mut buffer = [0; 4 * PLAIN_EVENT];
    let mut waiting: VecDeque<(Instant, Weak<Held>)> = VecDeque::new();
    let mut remark_at = Instant::now() + REMARK;
    loop {
        let wake_at = waiting.front().map_or(remark_at, |(deadline, _)| remark_at.min(*deadline));
        vital.idle();
        let _ = system::readable(
            [group.as_fd()],
            Some(wake_at.saturating_duration_since(Instant::now())),
        );
        vital.busy();
        let now = Instant::now();
        let events = group.read(&mut buffer).inspect_err(|_| METRICS.lose(Stage::Kernel, 1));
        for (tid, binary) in events.into_iter().flatten().filter_map(|it| Some((it.pid, it.file?)))
        {
            let held = Arc::new(Held {
                watch: Arc::clone(watch),
                runtime: Proc(tid),
                binary,
                released: Once::new(),
            });
            // With no descriptor to spare, nothing could be armed either.
            if descriptors::spare(&held.binary).is_err() {
                continue;
            }
            waiting.push_back((now + watch.options.hold_timeout, Arc::downgrade(&held)));
            watch.observer.relay_now(Signal::Held(held));
        }
        while let Some((_, held)) =
            waiting.pop_front_if(|(deadline, held)| *deadline <= now || held.strong_count() == 0)
        {
            held.upgrade().inspect(|held| held.release());
        }
        if now >= remark_at {
            remark_at = now + REMARK;
            mark_binaries(watch);
        }
    }
}
