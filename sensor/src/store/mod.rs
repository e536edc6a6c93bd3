//! The state directory: the API's token, the groups made over the API, and what was learned.

mod database;
mod directory;

pub use self::{
    database::{Edit, Store, Stored},
    directory::StateDir,
};
