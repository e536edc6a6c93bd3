//! Bounds how much one workload's changes can make the sensor read. Nothing here does I/O.

use std::time::Instant;

use crate::enforcement::coverage::{MAX_COPIED, MAX_HASHED};

/// What opening a file costs, in bytes.
const PER_FILE: u64 = 4 << 10;

/// Whether a file is cheap to hash. Configuration files and keys are.
pub fn is_small(size: u64) -> bool {
    size <= MAX_COPIED
}

/// An allowance of bytes, which fills up again at a steady rate.
struct Allowance {
    most: f64,
    per_second: f64,
    spent: f64,
    at: Option<Instant>,
}

impl Allowance {
    fn in_mebibytes(most: u32, per_second: u32) -> Self {
        Self {
            most: (most << 20).into(),
            per_second: (per_second << 20).into(),
            spent: 0.0,
            at: None,
        }
    }

    fn take(&mut self, bytes: u64, now: Instant) -> bool {
        let passed = self.at.replace(now).map_or(0.0, |before| (now - before).as_secs_f64());
        self.spent = (self.spent - passed * self.per_second).max(0.0);
        let is_enough = self.spent + bytes as f64 <= self.most;
        if is_enough {
            self.spent += bytes as f64;
        }
        is_enough
    }
}

/// Small files have their own, so that a busy database does not cost its configuration the hashes.
pub struct HashBudget {
    small: Allowance,
    large: Allowance,
}

impl Default for HashBudget {
    fn default() -> Self {
        Self { small: Allowance::in_mebibytes(64, 4), large: Allowance::in_mebibytes(128, 4) }
    }
}

impl HashBudget {
    /// True if a file of this size may be hashed now, which then counts as done.
    pub fn take(&mut self, size: u64, now: Instant) -> bool {
        let allowance = if is_small(size) { &mut self.small } else { &mut self.large };
        size <= MAX_HASHED && allowance.take(size + PER_FILE, now)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn large_files_get_a_steady_rate_and_leave_small_ones_theirs() {
        let mut budget = HashBudget::default();
        let start = testbed::some_instant();
        let mut taken = |size, seconds| {
            let now = start + Duration::from_secs(seconds);
            (0..100).map(|_| budget.take(size, now)).filter(|is_taken| *is_taken).count()
        };
        assert_eq!([taken(30 << 20, 0), taken(1000, 0), taken(30 << 20, 1)], [4, 100, 0]);
        assert_eq!(
            [taken(30 << 20, 15), taken(30 << 20, 9999), taken(33 << 20, 99_999)],
            [2, 4, 0]
        );
    }
}
