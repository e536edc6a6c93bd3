//! A report as a table, HTML, CSV, JUnit or SARIF. Text from outside stays text in each.

mod format;
mod html;
mod junit;
mod sarif;
mod sections;

pub use self::format::{DOCKERFILE, Format};
