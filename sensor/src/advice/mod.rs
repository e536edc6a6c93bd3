//! Proposes rules to the user. Nothing here changes the policy.

pub mod recommend;
pub mod suggest;
