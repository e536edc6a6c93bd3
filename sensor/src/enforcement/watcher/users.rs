//! The names of a workload's users.

use std::{
    collections::HashMap,
    io::{self, Read as _},
    os::fd::AsFd as _,
};

use sensor_kernel::{file, root::Root};

const MAX_PASSWD: u64 = 256 << 10;

/// By id, from the workload's own `/etc/passwd`.
pub fn read(root: &Root) -> io::Result<HashMap<u32, String>> {
    let mut passwd = Vec::new();
    file::read_regular(root.resolve("/etc/passwd".as_ref())?.as_fd())?
        .take(MAX_PASSWD)
        .read_to_end(&mut passwd)?;
    let user = |line: &str| {
        let mut fields = line.split(':');
        let name = fields.next()?.to_owned();
        Some((fields.nth(1)?.parse().ok()?, name))
    };
    // The first line for an id wins.
    Ok(String::from_utf8_lossy(&passwd).lines().rev().filter_map(user).collect())
}
