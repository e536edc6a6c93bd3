//! Applies a workload's rules to one open, exec or change, and records the verdict.

mod drift;
mod rule_counts;
mod rules;

pub use self::{
    drift::Drift,
    rule_counts::RuleCounts,
    rules::{Decision, Rules},
};
