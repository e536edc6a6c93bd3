//! Runs a kube-bench `cfg` directory, unchanged, through the same engine.

mod benchmark;
mod config;
mod controls;
mod jsonpath;
mod trusted;

pub use self::benchmark::Benchmark;
