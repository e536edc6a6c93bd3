//! Finds secrets in text for the scans and for `recommend`, and masks them in all that is reported.

mod finder;
pub mod mask;
mod pattern;
mod rule;
#[cfg(test)]
mod tests;
mod value;
mod words;

pub use self::finder::{Finder, Secret, VARIABLES};
