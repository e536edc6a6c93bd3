//! End-to-end tests: the real binary, on the real kernel, beside real engines.

mod api;
mod attribution;
mod audit;
mod changes;
mod command_line;
mod compliance;
mod engines;
mod explain;
mod fleet;
mod kubernetes;
mod learning;
mod limits;
mod monitoring;
mod names;
mod node;
mod outcomes;
mod package;
mod packs;
mod places;
mod predefined;
mod reload;
mod sinks;
mod starts;
mod storms;
mod suggest;
mod terminal;
