//! Every rule pack, as a policy.

use std::fs;

use crate::shell::workspace;

/// A policy in Protect with the groups of every pack, and those in `more`. The packs select all containers.
pub fn with_every_pack(more: &str) -> String {
    let mut policy = "version: 1\ndefault_mode: protect\ngroups:".to_owned();
    for pack in fs::read_dir(workspace().join("packs")).expect("the packs").flatten() {
        let text = fs::read_to_string(pack.path()).expect("a pack");
        policy.extend(text.split_once("\ngroups:").map(|(_, groups)| groups));
    }
    policy + more
}
