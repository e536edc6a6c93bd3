//! Answers probes about the host: its files, and the few daemons that checks are about.

mod daemons;
mod docker;
mod dockerd;
mod files;
mod kubernetes;
mod reader;
mod units;

pub use self::{
    daemons::{Daemon, find as find_daemon},
    reader::Host,
};
