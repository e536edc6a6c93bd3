//! Finds the containers, takes each through its life cycle, and keeps it from starting until its marks
//! are in place. One task on the tokio runtime does all of that, except that `barrier` has a thread.

pub mod barrier;
mod candidate;
mod candidates;
mod driver;
pub mod engine_health;
mod follow;
mod handle;
mod inquiry;
mod lifecycle;
mod listings;
mod rounds;
mod runtimes;
mod search;
mod shared;
mod signal;
mod survey;
mod takeover;
mod task;
mod waiters;
mod watchers;

pub use self::{
    handle::{Containers, Parts},
    runtimes::RuntimeBinaries,
    shared::Options,
    signal::Announcement,
};
