//! The state directory: the API's tokens, what was changed over the API or learned, incidents and reports.

mod database;
mod directory;
mod incidents;
mod schema;

pub use self::{
    database::{Edit, Store, Stored},
    directory::{StateDir, new_token, read_token},
    incidents::{Archive, Incidents, Retention, Row},
};
