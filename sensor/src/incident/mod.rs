//! Findings become incidents here: folded, given their process and container, and published.

mod finding;
mod fold;
mod log;
mod mask;
mod publish;
mod record;

pub use self::{
    finding::{Actor, Finding, Kind, Sha256},
    log::{Cursor, Log},
    publish::Reporter,
    record::{Incident, Node},
};
