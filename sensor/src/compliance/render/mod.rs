//! A report as a table, HTML, CSV or JUnit. Text from outside stays text in each.

mod format;
mod html;
mod junit;
mod sections;

pub use self::format::Format;
