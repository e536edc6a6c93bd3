//! Finds secrets in text for the scans and for `recommend`, and masks them in all that is reported.

mod finder;
pub mod mask;
mod outline;
mod pattern;
mod plain;
mod rule;
#[cfg(test)]
mod tests;
mod value;
mod words;

pub use self::{
    finder::{Finder, Secret, VARIABLES},
    outline::outline,
};
