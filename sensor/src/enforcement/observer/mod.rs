//! Merges the streams: reads every notification, names its process from the eBPF events, and
//! passes it on. It leaves all walking and reading of files to the watchers.

mod actors;
mod changes;
mod mailbox;
mod opens;
mod thread;
mod traced;

pub use self::{
    actors::CgroupNews,
    mailbox::{Denial, Mailbox},
    thread::{Handles, THREAD, start},
};
