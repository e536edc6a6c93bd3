//! Talks to a registry of images.

mod certificates;
mod challenge;
mod client;
mod download;
mod filter;
mod login;
mod reference;
mod retry;
mod session;

pub use self::{
    client::Registry,
    filter::Filter,
    login::Logins,
    reference::{HUB, Reference, host_of},
};
