//! Answers probes about the host: its files, and the few daemons that checks are about.

mod daemons;
mod docker;
mod dockerd;
mod files;
mod flags;
mod kubelet;
mod kubernetes;
mod reader;

pub use self::{
    daemons::{Daemon, find as find_daemon},
    reader::Host,
};
