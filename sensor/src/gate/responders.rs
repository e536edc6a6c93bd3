//! The threads that serve the gate.
//!
//! Waking another CPU is most of what a decision costs. While opens come back to back, one
//! responder is pinned to each CPU, so that one is always on the opener's own. While they come with
//! pauses, the extra wake-ups cost more than they save, and one unpinned responder serves alone.

use std::{
    io,
    os::fd::AsRawFd as _,
    sync::{
        Arc,
        atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    },
    thread::{self, Thread},
    time::Instant,
};

use crossbeam_channel::{Receiver, Sender, unbounded};

use super::{
    judge::{Gate, Handles, Open, RETRY},
    outcome::Source,
};
use crate::{
    kernel::{descriptors, fanotify::PLAIN_EVENT, system},
    liveness::Liveness,
    marks::remote,
    metrics::{METRICS, Stage},
};

/// The names by which the liveness of the two groups' responders is followed.
pub const MARKED_THREADS: &str = "gate";
pub const MOUNT_THREADS: &str = "mount gate";

/// An event wakes every responder that waits for one, so there are never more than this.
const MAX_RESPONDERS: usize = 4;
/// The most events, and so descriptors, that one read takes.
const BATCH: usize = 32;
/// Reads that follow each other within this many nanoseconds are back to back.
const BACK_TO_BACK: u64 = 300_000;
/// The helpers join after this many such reads, and leave after half as many others.
const HOT: u32 = 16;

/// How fast opens are coming. Updates race, which only blurs an estimate.
#[derive(Default)]
struct Pace {
    last: AtomicU64,
    heat: AtomicU32,
}

impl Pace {
    fn note_read(&self) {
        let now = system::monotonic_now();
        let heat = self.heat.load(Relaxed);
        let soon = now.saturating_sub(self.last.swap(now, Relaxed)) < BACK_TO_BACK;
        let next = if soon { HOT.min(heat + 1) } else { heat.saturating_sub(2) };
        if next != heat {
            self.heat.store(next, Relaxed);
        }
    }

    /// Whether the helpers should serve, given whether they do.
    fn is_hot(&self, was_hot: bool) -> bool {
        self.heat.load(Relaxed) >= if was_hot { 1 } else { HOT }
    }
}

/// What the responders of one group share.
struct Responders {
    handles: Handles,
    source: Source,
    pace: Pace,
    batch: usize,
    /// Takes the opens whose intent cannot be seen yet, so that they hold up no others.
    undecided: Sender<(Source, Open)>,
}

impl Responders {
    fn liveness(&self) -> Arc<Liveness> {
        Liveness::register(if self.source == Source::Mount {
            MOUNT_THREADS
        } else {
            MARKED_THREADS
        })
    }

    /// Waits for events, and answers one batch.
    fn serve_once(&self, liveness: &Liveness) {
        let gate = Gate::new(&self.handles, self.source);
        let mut buffer = [0; BATCH * PLAIN_EVENT];
        liveness.idle();
        let read = gate.group.read(&mut buffer[..self.batch * PLAIN_EVENT]);
        liveness.busy();
        // The read waits, so it comes back empty only if an event was lost.
        let Some(events) = read.ok().filter(|events| !events.is_empty()) else {
            return METRICS.lose(Stage::Kernel, 1);
        };
        let read_at = Instant::now();
        self.pace.note_read();
        for (tid, file) in events.filter_map(|event| Some((event.pid, event.file?))) {
            match gate.decide(Open { tid, file, read_at }) {
                Some(open) if descriptors::is_reserved(open.file.as_raw_fd()) => {
                    gate.decide_with_retries(open, || liveness.busy())
                }
                Some(open) => _ = self.undecided.send((self.source, open)),
                None => {}
            }
        }
    }

    /// Always serves: on any CPU, and on its own share while the helpers serve too.
    fn lead(&self, helpers: &[Thread], all: &[usize], own: &[usize]) {
        system::favour_this_thread();
        let liveness = self.liveness();
        let mut hot = false;
        loop {
            self.serve_once(&liveness);
            if self.pace.is_hot(hot) != hot {
                hot = !hot;
                system::run_on(if hot { own } else { all });
            }
            if hot {
                helpers.iter().for_each(Thread::unpark);
            }
        }
    }

    fn help(&self, share: &[usize]) {
        system::favour_this_thread();
        system::run_on(share);
        let liveness = self.liveness();
        loop {
            liveness.idle();
            thread::park();
            while self.pace.is_hot(true) {
                self.serve_once(&liveness);
            }
        }
    }
}

pub fn start(handles: &Handles) -> io::Result<()> {
    let (undecided, retries) = unbounded();
    let cpus = system::allowed_cpus();
    for source in [Source::Marked, Source::Mount] {
        Gate::new(handles, source).group.make_reads_wait()?;
        let responders = Arc::new(Responders {
            handles: handles.clone(),
            source,
            pace: Pace::default(),
            // All responders together take a quarter of the reserve.
            batch: (descriptors::reserve() / (8 * MAX_RESPONDERS)).clamp(1, BATCH),
            undecided: undecided.clone(),
        });
        // On a larger node each responder has a share of the CPUs.
        let mut shares = cpus.chunks(cpus.len().div_ceil(MAX_RESPONDERS).max(1)).map(Vec::from);
        let all = cpus.clone();
        let own = shares.next().unwrap_or_default();
        let mut helpers = Vec::new();
        for share in shares {
            let responders = Arc::clone(&responders);
            helpers.push(
                thread::Builder::new()
                    .name("gate".into())
                    .spawn(move || responders.help(&share))?
                    .thread()
                    .clone(),
            );
        }
        system::spawn("gate", move || responders.lead(&helpers, &all, &own))?;
    }
    let for_remote = handles.clone();
    remote::start(
        &handles.marks,
        |marks| &marks.remote_gate,
        move |event| Gate::new(&for_remote, Source::Remote).serve(event),
    )?;
    let handles = handles.clone();
    system::spawn("gate-retry", move || retry(&handles, &retries))
}

/// There is at most one of these opens for each thread on the node.
fn retry(handles: &Handles, retries: &Receiver<(Source, Open)>) {
    let liveness = Liveness::register("gate-retry");
    let mut waiting = Vec::new();
    loop {
        waiting.extend(retries.try_iter());
        if waiting.is_empty() {
            liveness.idle();
            waiting.extend(retries.recv());
        } else {
            thread::sleep(RETRY);
        }
        liveness.busy();
        let again = |(source, open)| Some((source, Gate::new(handles, source).decide(open)?));
        waiting = waiting.into_iter().filter_map(again).collect();
    }
}
