//! Says whether a process is an application or a caller that a rule lists.

mod arguments;
mod callers;
mod executables;
mod multi_call;
mod restored;

pub use self::{callers::Requester, executables::Executables};
