//! Why groups that are each valid cannot be in one policy.

use std::sync::Arc;

use crate::Rule;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Conflict {
    #[error("the policy's regular expressions and globs need more than {} MiB", .0 >> 20)]
    ExpressionsTooLarge(usize),
    /// Refusing is the only answer to a shared number that renumbers no other rule.
    #[error("{rule} has number {}, as does {other}: give one of them another `number`", rule.number)]
    SameNumber { rule: Arc<Rule>, other: Arc<Rule> },
}
