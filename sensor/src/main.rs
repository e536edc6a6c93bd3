//! fanward: a file sensor for Linux containers. `docs/architecture.md` is the map of this crate.

mod api;
mod backoff;
mod changes;
mod cli;
mod compliance;
mod containers;
mod control;
mod coverage;
mod daemon;
mod done;
mod field_filter;
mod fleet;
mod gate;
mod guard;
mod health;
mod http_client;
mod incident;
mod interner;
mod kernel;
mod kubernetes;
mod liveness;
mod locks;
mod marks;
mod metrics;
mod observer;
mod paths;
mod policy;
mod preflight;
mod recommend;
mod schema;
mod secrets;
mod sink;
mod store;
mod suggest;
mod supervisor;
mod text;
mod tls;
mod watcher;
mod workload;
mod yaml;

fn main() -> std::process::ExitCode {
    cli::main()
}

/// Property tests try the same cases in every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config {
        cases: 128,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

/// Where a test's own time begins. An `Instant` can only be had from the real clock.
#[cfg(test)]
fn some_instant() -> std::time::Instant {
    std::time::Instant::now()
}
