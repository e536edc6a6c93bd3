//! Says whether a process is an application or a caller that a rule lists.

mod arguments;
mod callers;
mod executable;
mod executables;
mod multi_call;
mod requester;

pub use self::{executable::Executable, executables::Executables, requester::Requester};
