//! The threads that opens and starts wait for, and whether one of them is stuck.

#![forbid(clippy::disallowed_methods)]

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use parking_lot::Mutex;
use sensor_kernel::procfs::Proc;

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
        let now = Vec::from_iter(threads.iter().map(|it| (it.name, it.turns.load(Relaxed))));
        let can_run = |name: &str| threads.iter().any(|it| it.name == name && it.thread.can_run());
        self.judge(&now, looks, has_queue, can_run)
    }

    /// `now` has each thread's name and turns, in the same order at each look.
    fn judge(
        &mut self,
        now: &[(&'static str, u64)],
        looks: u32,
        has_queue: impl Fn(&str) -> bool,
        can_run: impl Fn(&str) -> bool,
    ) -> Option<&'static str> {
        self.seen.resize(now.len(), Seen::default());
        let moved = now.iter().zip(&self.seen).filter(|((_, turns), seen)| *turns != seen.turns);
        let moved: Vec<_> = moved.map(|((name, _), _)| *name).collect();
        for (&(name, turns), seen) in now.iter().zip(&mut self.seen) {
            let stands = turns == seen.turns
                && (turns % 2 == 1 || (!moved.contains(&name) && has_queue(name)));
            let count = |goes_on, before| if goes_on { before + 1 } else { 0 };
            let blocked = count(stands && !can_run(name), seen.blocked);
            *seen = Seen { turns, owed: count(stands, seen.owed), blocked };
        }
        let is_stuck = |seen: &Seen| {
            seen.blocked >= looks || seen.owed >= RUNNABLE_GRACE.saturating_mul(looks)
        };
        now.iter().zip(&self.seen).find(|(_, seen)| is_stuck(seen)).map(|((name, _), _)| *name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOOKS: u32 = 3;

    /// The look at which one of two threads of the gate is first called stuck. `turns` has theirs at each.
    fn stuck_at(turns: fn(u64) -> [u64; 2], has_queue: bool, can_run: bool) -> Option<u64> {
        let mut detector = StallDetector::default();
        (0..1000).find(|look| {
            let now = turns(*look).map(|turns| ("gate", turns));
            detector.judge(&now, LOOKS, |_| has_queue, |_| can_run).is_some()
        })
    }

    #[test]
    fn a_thread_with_work_in_hand_is_stuck_although_another_moves() {
        assert_eq!(stuck_at(|look| [1, 2 * look], false, false), Some(3));
    }

    #[test]
    fn a_thread_that_is_short_of_cpu_gets_fifteen_times_as_long() {
        assert_eq!(stuck_at(|_| [1, 2], false, true), Some(45));
    }

    #[test]
    fn idle_threads_are_stuck_only_if_work_waits_and_none_of_them_takes_it() {
        assert_eq!(stuck_at(|_| [2, 2], true, false), Some(3));
        assert_eq!(stuck_at(|_| [2, 2], false, false), None);
        assert_eq!(stuck_at(|look| [2, 2 * look + 2], true, false), None);
    }

    #[test]
    fn any_progress_begins_the_count_anew() {
        assert_eq!(stuck_at(|look| [1 + 2 * (look / 3), 2], false, false), None);
        assert_eq!(stuck_at(|look| [1 + 2 * (look / 4), 2], false, false), Some(3));
    }
}
