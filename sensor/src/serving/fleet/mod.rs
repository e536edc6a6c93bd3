//! A node among others: how it joins, what it publishes about itself, and what it can ask of them. The
//! policy's own way through etcd is in `store` and `control`.

mod join;
mod nodes;
mod presence;
mod renewal;
mod results;

pub use self::{
    join::Settings,
    nodes::{BenchStatus, Fleet, Host},
    presence::{Local, keep_registered},
    results::keep_published,
};
