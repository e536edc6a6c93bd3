//! The random cases and the time that unit tests invent.

use std::time::Instant;

use proptest::test_runner::{Config, RngSeed};

/// Property tests try the same cases in every run.
pub fn seeded() -> Config {
    Config {
        cases: 128,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

/// Where a test's own time begins. An `Instant` can only be had from the real clock.
pub fn some_instant() -> Instant {
    Instant::now()
}
