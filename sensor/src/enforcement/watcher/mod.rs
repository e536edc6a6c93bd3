//! One watcher for each workload. It does all of that workload's file system work, on a thread that it has
//! to itself meanwhile. So a slow volume or a storm of changes holds up no other.

mod baselines;
mod drift;
mod explain;
mod facts;
mod learning;
mod open_writes;
mod pacing;
mod pool;
mod proof;
mod start;
mod turn;
mod violations;

pub use self::{
    baselines::BaselineStore,
    pool::Pool,
    start::{WorkloadRoot, start},
    turn::Handles,
};
