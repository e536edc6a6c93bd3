//! The state directory: the API's token, what was changed over the API or learned, and reports.

mod database;
mod directory;

pub use self::{
    database::{Edit, Store, Stored},
    directory::StateDir,
};
