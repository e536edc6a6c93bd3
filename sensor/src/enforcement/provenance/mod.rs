//! Answers one question about a workload's file: where did its contents come from?
//!
//! A file whose change time is older than the workload is as the workload started with it, because no
//! process can set a change time. But `chown`, `chmod` and a new link also give a file a new change time.
//! So a file with a new one is compared with the image's file at the same path.
//!
//! No other module compares a file's time with the start. Only the LSM programs do, which cannot ask.

mod answer;
mod image;
mod question;
mod trail;
mod walk;

pub use self::{
    answer::{CameFrom, Reading},
    image::Image,
    question::Provenance,
    trail::Trail,
    walk::Stop,
};
