//! End-to-end tests: the real binary, on the real kernel, beside real engines.
#![allow(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::string_slice,
    clippy::unwrap_used,
    reason = "a panic fails a test"
)]

mod api;
mod approval;
mod attribution;
mod audit;
mod callers;
mod changes;
mod chart;
mod cluster;
mod command_line;
mod compliance;
mod defaults;
mod deny_changes;
mod discovery;
mod drift;
mod engines;
mod evidence;
mod explain;
mod faults;
mod fleet;
mod flush;
mod foretelling;
mod helpers;
mod hostile;
mod kernels;
mod kubernetes;
mod learning;
mod limits;
mod manual;
mod monitoring;
mod names;
mod node;
mod outcomes;
mod oversized;
mod package;
mod packs;
mod places;
mod predefined;
mod promotion;
mod reach;
mod reload;
mod rollout;
mod saves;
mod sinks;
mod starts;
mod storms;
mod suggest;
mod systemd;
mod terminal;
mod threads;
mod todays_engines;
mod unguarded;
mod upgrades;
mod verify;
