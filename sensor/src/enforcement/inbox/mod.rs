//! How other threads reach a workload's watcher: what they tell it, and what they ask it.

mod backlog;
mod messages;
mod queue;

pub use self::{
    messages::{
        Change, Entry, Exec, ExplainError, Explanation, Input, Inside, Learning, Marked,
        ObservedOpen, Proof, ProofOutcome, Query, Question, Undecided,
    },
    queue::Inbox,
};
