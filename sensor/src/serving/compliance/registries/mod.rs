//! The registries that a sensor scans, on request and on a schedule. They are this node's own, as
//! their logins must not spread to a fleet.

mod scanner;
mod settings;
mod stored;

pub use self::{
    scanner::Registries,
    settings::{RegistrySettings, Schedule},
    stored::{LastScan, Stored},
};
