//! Checks one running container: its probes, and the scan of its files.

mod reader;
mod scan;
mod settings;

pub use self::{
    reader::Container,
    scan::{scan, variables},
};
