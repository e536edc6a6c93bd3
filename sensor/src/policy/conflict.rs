//! Why groups that are each valid cannot be in one policy.

use std::sync::Arc;

use super::{Rule, criteria::MAX_BYTES};

#[derive(Clone, Debug, thiserror::Error)]
pub enum Conflict {
    #[error("the policy's regular expressions and globs need more than {} MiB", MAX_BYTES >> 20)]
    ExpressionsTooLarge,
    /// Refusing is the only answer to a shared number that renumbers no other rule.
    #[error("{rule} has number {}, as does {other}: give one of them another `number`", rule.number)]
    SameNumber { rule: Arc<Rule>, other: Arc<Rule> },
}
