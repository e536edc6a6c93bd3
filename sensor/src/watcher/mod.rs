//! One thread for each workload. It does all of that workload's file system work, so a slow
//! volume or a storm of changes holds up no other.

mod explain;
mod learning;
mod proof;
mod thread;

pub use self::thread::{Handles, WorkloadRoot, start};
