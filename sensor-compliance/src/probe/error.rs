//! The error for a probe that cannot be parsed.

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("there is no probe `{0}`")]
pub struct UnknownProbe(pub String);
