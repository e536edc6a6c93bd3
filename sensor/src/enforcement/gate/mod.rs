//! Answers the opens that wait, in Protect.
//!
//! These threads never log, never write to a disk and never wait for another thread. They reply
//! first, and report afterwards through queues that drop rather than block.

mod allowed;
mod comparing;
mod execs;
mod judge;
mod open;
mod outcome;
mod polling;
mod responders;

pub use self::{
    judge::inherit,
    open::Handles,
    responders::{MARKED_THREADS, MOUNT_THREADS, start},
};
