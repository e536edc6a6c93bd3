//! What outlasts the sensor: the state directory's files, and the stored part of the policy.

mod database;
mod directory;
mod embedded;
mod etcd;
mod incidents;
mod lineage;
mod policy;
mod schema;
#[cfg(test)]
mod tests;

pub use self::{
    database::Database,
    directory::{StateDir, new_token, read_token},
    embedded::Embedded,
    etcd::Etcd,
    incidents::{Archive, Incidents, Retention, Row},
    lineage::Descent,
    policy::{Edit, PolicyStore, Stored},
};
