//! What a run of notifications means: it keeps a workload's marks current, and makes findings of its
//! files' changes. Like `coverage`, it reaches the kernel only through a `Tree`, and it is told the time.

#![forbid(clippy::disallowed_methods)]

mod attributes;
pub mod baseline;
mod budget;
mod catch_up;
mod closes;
mod delayed;
mod diff;
mod entries;
mod findings;
mod first_hashes;
mod flush;
mod meaning;
mod progress;
mod rechecks;
mod renames;
mod saves;
mod settling;
mod swap_files;
#[cfg(test)]
mod tests;
mod unsettled;
mod versions;
mod writes;

pub use self::{
    budget::HashBudget, findings::WatchedFiles, flush::Flush, progress::Changes,
    unsettled::Unsettled,
};
