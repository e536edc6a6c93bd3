//! The time, as a value that is passed to a decision.

use std::{
    ops::Add,
    time::{Duration, Instant, SystemTime},
};

use crate::system;

/// One moment on each of the clocks.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    /// For deadlines.
    pub instant: Instant,
    /// For what people read.
    pub wall: SystemTime,
    /// In nanoseconds, as eBPF stamps processes.
    pub since_boot: u64,
}

impl Moment {
    pub fn now() -> Self {
        Self { instant: Instant::now(), wall: SystemTime::now(), since_boot: system::boot_now() }
    }

    /// Where a test's own time begins.
    pub fn invented(instant: Instant) -> Self {
        Self { instant, wall: SystemTime::UNIX_EPOCH, since_boot: 0 }
    }
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, later: Duration) -> Self {
        Self {
            instant: self.instant + later,
            wall: self.wall + later,
            since_boot: self.since_boot + later.as_nanos() as u64,
        }
    }
}
