//! Answers the opens that wait, in Protect.
//!
//! These threads never log, never write to a disk and never wait for another thread. They reply
//! first, and report afterwards through queues that drop rather than block.

mod judge;
mod outcome;
mod responders;

pub use self::{
    judge::{Handles, inherit},
    responders::{MARKED_THREADS, MOUNT_THREADS, start},
};
