//! End-to-end tests: the real binary, on the real kernel, beside real engines.

mod api;
mod attribution;
mod audit;
mod changes;
mod command_line;
mod compliance;
mod engines;
mod learning;
mod limits;
mod names;
mod node;
mod outcomes;
mod places;
mod predefined;
mod reload;
mod starts;
mod storms;
