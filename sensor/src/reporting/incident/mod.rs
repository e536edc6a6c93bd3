//! Findings become incidents here: folded, given their process and container, and published.

mod finding;
mod fold;
mod log;
mod masking;
mod publish;
mod record;
mod state;
mod values;

pub use self::{
    finding::{Actor, Finding, Kind, MAX_DIFF, Operation, UNLISTED_CHANGE},
    log::{Cursor, Log},
    masking::{CommandLines, Masking},
    publish::Reporter,
    record::{Incident, Node},
    state::{Detected, FileState, Sha256},
    values::COMPLIANCE_NAMES,
};
