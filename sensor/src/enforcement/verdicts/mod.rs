//! Applies a workload's rules to one open, exec or change, and turns the verdict into a count and a finding.

mod attempt;
mod drift;
mod rule_counts;
mod rules;

pub use self::{
    attempt::{Attempt, OtherRules, Seen},
    drift::Drift,
    rule_counts::RuleCounts,
    rules::{Decided, Decision, Rules},
};
