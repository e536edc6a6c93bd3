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

use super::{Gate, Lane, Open, RETRY};
use crate::{
    kernel::{descriptors, fanotify::PLAIN_EVENT, system},
    liveness::Liveness,
    metrics::{METRICS, Stage},
    watch::{Watch, remote, spawn},
};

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
        let (now, heat) = (system::monotonic_now(), self.heat.load(Relaxed));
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
struct Team {
    watch: Arc<Watch>,
    lane: Lane,
    pace: Pace,
    batch: usize,
    /// Takes the opens whose intent cannot be seen yet, so that they hold up no others.
    undecided: Sender<(Lane, Open)>,
}

impl Team {
    fn vital(&self) -> Arc<Liveness> {
        Liveness::register(if self.lane == Lane::Net { "net" } else { "gate" })
    }

    /// Waits for events, and answers one batch.
    fn serve_once(&self, vital: &Liveness) {
        let (gate, mut buffer) = (Gate::new(&self.watch, self.lane), [0; BATCH * PLAIN_EVENT]);
        vital.idle();
        let read = gate.group.read(&mut buffer[..self.batch * PLAIN_EVENT]);
        vital.busy();
        // The read waits, so it comes back empty only if an event was lost.
        let Some(events) = read.ok().filter(|events| !events.is_empty()) else {
            return METRICS.lose(Stage::Kernel, 1);
        };
        let read_at = Instant::now();
        self.pace.note_read();
        for (tid, file) in events.filter_map(|event| Some((event.pid, event.file?))) {
            match gate.decide(Open { tid, file, read_at }) {
                Some(open) if descriptors::is_reserved(open.file.as_raw_fd()) => {
                    gate.see_through(open, || vital.busy())
                }
                Some(open) => _ = self.undecided.send((self.lane, open)),
                None => {}
            }
        }
    }

    /// Always serves: on any CPU, and on its own share while the helpers serve too.
    fn lead(&self, helpers: &[Thread], all: &[usize], own: &[usize]) {
        system::favour_this_thread();
        let (vital, mut hot) = (self.vital(), false);
        loop {
            self.serve_once(&vital);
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
        let vital = self.vital();
        loop {
            vital.idle();
            thread::park();
            while self.pace.is_hot(true) {
                self.serve_once(&vital);
            }
        }
    }
}

pub fn start(watch: &Arc<Watch>) -> io::Result<()> {
    let ((undecided, retries), cpus) = (unbounded(), system::allowed_cpus());
    for lane in [Lane::Marked, Lane::Net] {
        Gate::new(watch, lane).group.make_reads_wait()?;
        let team = Arc::new(Team {
            watch: Arc::clone(watch),
            lane,
            pace: Pace::default(),
            // All responders together take a quarter of the reserve.
            batch: (descriptors::reserve() / (8 * MAX_RESPONDERS)).clamp(1, BATCH),
            undecided: undecided.clone(),
        });
        // On a larger node each responder has a share of the CPUs.
        let mut shares = cpus.chunks(cpus.len().div_ceil(MAX_RESPONDERS).max(1)).map(Vec::from);
        let (all, own, mut helpers) = (cpus.clone(), shares.next().unwrap_or_default(), Vec::new());
        for share in shares {
            let team = Arc::clone(&team);
            helpers.push(
                thread::Builder::new()
                    .name("gate".into())
                    .spawn(move || team.help(&share))?
                    .thread()
                    .clone(),
            );
        }
        spawn("gate", move || team.lead(&helpers, &all, &own))?;
    }
    remote::start(
        watch,
        |marks| &marks.remote_gate,
        |watch, event| Gate::new(watch, Lane::Remote).serve(event),
    )?;
    let watch = Arc::clone(watch);
    spawn("gate-retry", move || retry(&watch, &retries))
}

/// There is at most one of these opens for each thread on the node.
fn retry(watch: &Watch, retries: &Receiver<(Lane, Open)>) {
    let (vital, mut waiting) = (Liveness::register("gate-retry"), Vec::new());
    loop {
        waiting.extend(retries.try_iter());
        if waiting.is_empty() {
            vital.idle();
            waiting.extend(retries.recv());
        } else {
            thread::sleep(RETRY);
        }
        vital.busy();
        let again = |(lane, open)| Some((lane, Gate::new(watch, lane).decide(open)?));
        waiting = waiting.into_iter().filter_map(again).collect();
    }
}
