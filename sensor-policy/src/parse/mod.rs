//! Checks the written form of a policy, and makes groups and rules of it, or names all that is wrong.

mod diagnostics;
mod files;
mod groups;
mod head;
mod kubernetes;
mod neuvector;
mod parts;
mod place;
mod reader;
mod respell;
mod rules;
mod selector;
mod spec;

pub use self::{
    files::{MAX_BYTES, Parsed, Source, parse},
    parts::{check_allowance, check_rule, group_from_json},
    respell::{literal_if_refused, neuvectors_rule},
    spec::{CheckedSpec, check_accepted_spec, check_spec},
};
