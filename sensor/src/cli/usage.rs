//! A flag whose value is wrong in a way that clap cannot check.

use std::fmt::Display;

/// The command exits with status 2.
#[derive(Debug, thiserror::Error)]
#[error("{flag}: {cause}")]
pub struct UsageError {
    flag: String,
    cause: String,
}

impl UsageError {
    pub fn new(flag: impl Into<String>, cause: impl Display) -> Self {
        Self { flag: flag.into(), cause: cause.to_string() }
    }
}
