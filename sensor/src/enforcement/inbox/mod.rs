//! How other threads reach a workload's watcher: what they tell it, and what they ask it.

mod backlog;
mod input;
mod query;
mod queue;

pub use self::{
    input::{Change, Entry, Exec, Input, ObservedOpen, Undecided},
    query::{ExplainError, Explanation, Inside, Marked, Proof, ProofOutcome, Query, Question},
    queue::Inbox,
};
