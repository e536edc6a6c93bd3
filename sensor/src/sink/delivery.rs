//! What every kind of sink must do.

use std::time::Duration;

use anyhow::Result;

use crate::incident::Incident;

/// The longest that one delivery may take.
pub const DELIVERY_TIMEOUT: Duration = Duration::from_secs(10);

/// An incident, with its JSON in the sink's format.
pub struct Record {
    pub incident: Incident,
    pub json: String,
}

/// The receiver works, and will not have these records.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(pub String);

pub trait Sink: Send {
    /// How many records one delivery may have.
    fn batch(&self) -> usize;
    /// An error means that any of them may not have arrived.
    fn deliver(&mut self, records: &[Record]) -> Result<()>;
}
