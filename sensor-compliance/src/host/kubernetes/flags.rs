//! Reads a flag as the Kubernetes components do.

use crate::{check::Reading, host::Daemon};

/// Flags whose values add up when they are repeated. Of any other, the last applies.
const LISTS: [&str; 5] = [
    "authorization-mode",
    "disable-admission-plugins",
    "enable-admission-plugins",
    "feature-gates",
    "tls-cipher-suites",
];

pub fn flag(daemon: &Daemon, name: &str) -> Reading {
    let value = if LISTS.contains(&name) {
        let old_name =
            (name == "enable-admission-plugins").then(|| daemon.flag("admission-control"));
        Some(daemon.flag(name).chain(old_name.into_iter().flatten()).collect::<Vec<_>>().join(","))
    } else {
        daemon.last(name)
    };
    Reading::of(format!("--{name}"), value.filter(|value| !value.is_empty()))
}
