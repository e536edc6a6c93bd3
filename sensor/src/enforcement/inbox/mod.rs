//! How other threads reach a workload's watcher: what they tell it, and what they ask it.

mod backlog;
mod messages;
mod queue;

pub use self::{
    messages::{
        Change, Doubted, Entry, Exec, ExplainError, Explanation, Input, Inside, Learning, Marked,
        Proof, ProofOutcome, Query, Question, Undecided,
    },
    queue::Inbox,
};
