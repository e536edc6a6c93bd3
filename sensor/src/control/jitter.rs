//! Random pauses.

use std::time::{Duration, SystemTime};

/// Up to `most`, and different on each node, so that a fleet does not act in step.
pub fn jitter(most: Duration) -> Duration {
    let noise = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().subsec_nanos();
    most.mul_f64(f64::from(noise.wrapping_mul(0x9e37_79b9)) / f64::from(u32::MAX))
}
