//! One watcher for each workload. It does all of that workload's file system work, on a thread that it has
//! to itself meanwhile. So a slow volume or a storm of changes delays no other.

mod baselines;
mod drift;
mod explain;
mod facts;
mod handles;
mod in_force;
mod learning;
mod open_writes;
mod pacing;
mod pool;
mod proof;
mod queries;
mod start;
mod turn;
mod users;
mod violations;

pub use self::{
    baselines::BaselineStore,
    handles::Handles,
    pool::Pool,
    start::{WorkloadRoot, start},
};
