//! Checks one running container: its probes, and the scan of its files.

mod reader;
mod scan;
mod settings;

#[cfg(test)]
pub use self::scan::search_files;
pub use self::{
    reader::Container,
    scan::{scan, variables},
};
