//! The paths that the kernel's audit rules watch.

use std::{ffi::OsStr, io, os::unix::ffi::OsStrExt as _, path::PathBuf, time::Duration};

use rustix::net::{
    self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink, sockopt,
};

const LIST_RULES: u32 = 1013;
const REQUEST: u32 = 1;
/// In words: `nlmsghdr`, and then the parts of `audit_rule_data`.
const ACTION: usize = 5;
const FIELD_COUNT: usize = 6;
const FIELDS: usize = 71;
const VALUES: usize = 135;
const STRINGS: usize = 264;
const WATCH: usize = 105;
const DIRECTORY: usize = 107;

/// The paths of one rule, unless it is one that suppresses records.
fn paths_of(rule: &[u8]) -> Option<Vec<PathBuf>> {
    let word = |at: usize| Some(u32::from_ne_bytes(*rule.get(4 * at..)?.first_chunk()?) as usize);
    if word(ACTION) == Some(0) {
        return None;
    }
    let mut strings = rule.get(4 * STRINGS..)?;
    let mut paths = Vec::new();
    for field in 0..word(FIELD_COUNT)?.min(64) {
        // Security labels, paths, the executable and the key are strings, whose value is their length.
        if let kind @ (13..=17 | 19..=23 | WATCH | DIRECTORY | 112 | 210) = word(FIELDS + field)? {
            let text = strings.split_off(..word(VALUES + field)?)?;
            paths.extend(matches!(kind, WATCH | DIRECTORY).then(|| OsStr::from_bytes(text).into()));
        }
    }
    Some(paths)
}

pub fn watched_paths() -> io::Result<Vec<PathBuf>> {
    let socket = net::socket_with(
        AddressFamily::NETLINK,
        SocketType::RAW,
        SocketFlags::CLOEXEC,
        Some(netlink::AUDIT),
    )?;
    sockopt::set_socket_timeout(&socket, sockopt::Timeout::Recv, Some(Duration::from_secs(2)))?;
    let [kind, flags] = [LIST_RULES, REQUEST].map(|half| (half as u16).to_ne_bytes());
    net::send(
        &socket,
        &[&16u32.to_ne_bytes()[..], &kind, &flags, &[0; 8]].concat(),
        SendFlags::empty(),
    )?;
    let mut paths = Vec::new();
    let mut message = vec![0; 16 << 10];
    loop {
        let (len, _) = net::recv(&socket, &mut message[..], RecvFlags::empty())?;
        let reply = message.get(..len).ok_or(io::ErrorKind::InvalidData)?;
        if reply.get(4..6).ok_or(io::ErrorKind::InvalidData)? != kind {
            return Ok(paths);
        }
        paths.extend(paths_of(reply).unwrap_or_default());
    }
}

#[cfg(test)]
mod tests {
    #[test]
    #[ignore = "it needs root"]
    fn a_loaded_watch_is_listed() {
        let scratch = testbed::Scratch::new();
        let watched = scratch.path("audit/plugins");
        let auditd = testbed::Auditd::start(&scratch);
        assert!(super::watched_paths().unwrap().contains(&watched));
        drop(auditd);
        assert!(!super::watched_paths().unwrap().contains(&watched));
    }
}
