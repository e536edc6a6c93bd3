//! What outlasts the sensor: the state directory's files, and the stored part of the policy.

mod baselines;
mod database;
mod directory;
mod embedded;
mod entry_key;
mod etcd;
mod incidents;
mod policy;
pub mod policy_id;
mod progress;
mod schema;
#[cfg(test)]
mod tests;

pub use self::{
    baselines::{Baseline, BaselineDatabase, BaselineEntry},
    database::Database,
    directory::{StateDir, new_token, read_token},
    embedded::Embedded,
    etcd::Etcd,
    incidents::{Archive, Incidents, Retention, Row},
    policy::{Edit, PolicyStore, Stored},
    policy_id::Continuity,
    progress::{Progress, Repeat},
};
