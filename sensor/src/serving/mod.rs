//! Answers users and other nodes: the API, the fleet, and the compliance reports that both give out.

pub mod api;
pub mod compliance;
pub mod fleet;
