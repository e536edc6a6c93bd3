//! What a run of notifications means: it keeps a workload's marks current, and makes findings of its
//! files' changes. Like `coverage`, it reaches the kernel only through a `Tree`.

mod baselines;
mod delayed;
mod entries;
mod findings;
mod meaning;
#[cfg(test)]
mod tests;
mod writes;

pub use self::{entries::Changes, findings::WatchedFiles};
