//! Checks images that are not running. Their layers are streamed, and nothing is unpacked.

mod archive;
mod check;
mod choice;
mod config;
mod layers;
mod listing;
mod manifest;
pub mod registry;
mod report;
mod scan;
mod source;

pub use self::{
    check::unchecked,
    choice::{Choice, Platform},
    config::{adds, has_health_check},
    report::{check_image, check_registry},
    scan::{Entry, Outcome, Results, scan},
};
