//! Random pauses.

use std::{
    hash::{BuildHasher as _, RandomState},
    time::Duration,
};

/// Up to `most`, and different on each node, so that a fleet does not act in step.
pub fn jitter(most: Duration) -> Duration {
    let noise = RandomState::new().hash_one(()) as u32;
    most.mul_f64(f64::from(noise) / f64::from(u32::MAX))
}
