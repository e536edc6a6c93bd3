//! The threads that opens and starts wait for, and whether one of them is stuck.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use parking_lot::Mutex;

use crate::kernel::procfs::Proc;

/// A thread that can run is busy or short of CPU rather than stuck, and gets this many times as long.
const RUNNABLE_GRACE: u32 = 15;

/// A cache line of its own, as the gate writes it for every open.
#[repr(align(128))]
pub struct Liveness {
    /// Threads of one name serve one queue.
    name: &'static str,
    thread: Proc,
    /// Odd while it has work in hand.
    turns: AtomicU64,
}

static THREADS: Mutex<Vec<Arc<Liveness>>> = Mutex::new(Vec::new());

impl Liveness {
    /// For the calling thread, which must last as long as the process.
    pub fn register(name: &'static str) -> Arc<Self> {
        let thread = Proc(rustix::thread::gettid().as_raw_pid() as u32);
        let thread = Arc::new(Self { name, thread, turns: AtomicU64::new(0) });
        THREADS.lock().push(Arc::clone(&thread));
        thread
    }

    /// It has taken up work, or has got further with it.
    pub fn busy(&self) {
        self.turns.store((self.turns.load(Relaxed) + 1) | 1, Relaxed);
    }

    pub fn idle(&self) {
        self.turns.store((self.turns.load(Relaxed) + 1) & !1, Relaxed);
    }

    pub fn is_idle(&self) -> bool {
        self.turns.load(Relaxed).is_multiple_of(2)
    }
}

/// Compares each look with the one before.
#[derive(Default)]
pub struct StallDetector {
    seen: Vec<Seen>,
}

#[derive(Clone, Default)]
struct Seen {
    turns: u64,
    /// At how many looks in a row it has owed progress, and at how many it could not run either.
    owed: u32,
    blocked: u32,
}

impl StallDetector {
    /// Names a thread that has made no progress in this many `looks`, although it has work in hand,
    /// or `has_queue` says that work waits for those of its name.
    pub fn look(&mut self, looks: u32, has_queue: impl Fn(&str) -> bool) -> Option<&'static str> {
        let threads = THREADS.lock().clone();
        self.seen.resize(threads.len(), Seen::default());
        let now: Vec<_> = threads.iter().map(|thread| thread.turns.load(Relaxed)).collect();
        let moved: Vec<_> = threads
            .iter()
            .zip(&now)
            .zip(&self.seen)
            .filter(|((_, now), seen)| **now != seen.turns)
            .map(|((it, _), _)| it.name)
            .collect();
        let can_run = |name| threads.iter().any(|it| it.name == name && it.thread.can_run());
        for ((thread, turns), seen) in threads.iter().zip(now).zip(&mut self.seen) {
            let stands = turns == seen.turns
                && (turns % 2 == 1 || (!moved.contains(&thread.name) && has_queue(thread.name)));
            let count = |goes_on, before| if goes_on { before + 1 } else { 0 };
            let blocked = count(stands && !can_run(thread.name), seen.blocked);
            *seen = Seen { turns, owed: count(stands, seen.owed), blocked };
        }
        let is_stuck = |seen: &Seen| {
            seen.blocked >= looks || seen.owed >= RUNNABLE_GRACE.saturating_mul(looks)
        };
        Some(threads[self.seen.iter().position(is_stuck)?].name)
    }
}
