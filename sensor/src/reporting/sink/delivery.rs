//! What every kind of sink must do.

use std::time::Duration;

use anyhow::Result;
use sensor_text::text;

use super::{address::Format, chat, ocsf};
use crate::reporting::incident::Incident;

/// The longest that one delivery may take.
pub const DELIVERY_TIMEOUT: Duration = Duration::from_secs(10);

/// An incident, with its JSON in the sink's format.
pub struct Record {
    pub incident: Incident,
    pub json: String,
    /// For how long yet its alert fires, if the sink takes alerts.
    pub fires_for: Duration,
}

impl Record {
    /// `body` is the incident's own JSON.
    pub fn new(body: String, format: Format, fires_for: Duration) -> Result<Self> {
        let incident = serde_json::from_str(&body).map_err(|error| Refused(error.to_string()))?;
        let line = |value| text::json_line(&value).trim_end().to_owned();
        let json = match format {
            Format::Native => body,
            Format::Ocsf => line(ocsf::event(&incident)),
            Format::Slack => line(chat::slack(&incident)),
            Format::Teams => line(chat::teams(&incident)),
        };
        Ok(Self { incident, json, fires_for })
    }
}

/// The receiver works, and will not have these records.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(pub String);

/// The receiver has said when to try again.
#[derive(Debug, thiserror::Error)]
#[error("{answer}, and asks for a pause of {} s", pause.as_secs())]
pub struct Postponed {
    pub answer: String,
    pub pause: Duration,
}

pub trait Sink: Send {
    /// How many records one delivery may have.
    fn batch(&self) -> usize;
    /// Why the last delivery may not have arrived, although it has not failed.
    fn doubt(&self) -> Option<&'static str> {
        None
    }
    /// An error means that any of them may not have arrived.
    fn deliver(&mut self, records: &[Record]) -> Result<()>;
}
