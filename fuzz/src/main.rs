//! Feeds arbitrary bytes to the parsers that the sensor has of its own. `cargo xtask fuzz` runs it.
//!
//! The sensor is no library, so its files are compiled in here under the names that they know each
//! other by.
#![no_main]
#![allow(dead_code, reason = "the sensor's files have more in them than their parsers")]

#[path = "../../sensor/src/suggest/audit.rs"]
mod audit;
#[path = "../../sensor/src/workload/cgroup_path.rs"]
mod cgroup_path;
#[path = "../../sensor/src/kernel"]
mod kernel {
    mod descriptors;
    pub mod file;
    #[path = "fanotify/record.rs"]
    mod record;

    /// No name or record reaches beyond what was read.
    pub fn records(bytes: &[u8]) {
        let mut taken = 0;
        for record in record::Records::new(bytes) {
            taken += record::METADATA + record.info.len();
            let subjects = record::Subjects::parse(record.info);
            let mut entries = subjects.entry.into_iter().chain(subjects.old_entry);
            assert!(entries.all(|it| it.name.len() < record.info.len() && !it.name.contains(&0)));
        }
        assert!(taken <= bytes.len());
    }
}
#[path = "../../sensor/src/paths.rs"]
mod paths;
#[path = "../../sensor/src/policy"]
mod policy {
    mod application;
    mod filter;

    pub use self::{
        application::applet,
        filter::{Filter, clean},
    };
}
#[path = "../../sensor/src/text.rs"]
mod text;

use std::path::Path;

use self::{cgroup_path::Claim, policy::Filter};

/// A filter reads back as itself, and the walk that arms it cannot pass by a file that it matches.
fn filters(text: &str) {
    let (written, path) = text.split_once('\n').unwrap_or((text, text));
    let Ok(filter) = Filter::parse(written) else { return };
    assert_eq!(Filter::parse(filter.as_str()).as_ref(), Ok(&filter));
    let path = policy::clean(path);
    let path = Path::new(&path);
    for recursive in [false, true].into_iter().filter(|it| filter.matches(path, *it)) {
        assert!(filter.matches(path, true) && path.starts_with(filter.anchor()));
        assert!(filter.may_hold(path.parent().expect("a file has a directory"), recursive));
        assert!(path.ancestors().skip(1).all(|above| filter.may_reach(above, recursive)));
    }
}

/// A claim is to an id in the cgroup's own name.
fn cgroup_paths(path: &str) {
    if let Some(claim) = Claim::of(path) {
        assert!(
            !claim.id.is_empty()
                && path.rsplit('/').next().is_some_and(|name| name.contains(&claim.id))
        );
        assert!(claim.has_id() || claim.namespace.is_some());
    }
}

/// Each denial has a record of its own, and its paths are clean.
fn audit_lines(log: &[u8]) {
    let mut denials = 0;
    let _ = audit::read(log, |event| {
        denials += 1;
        assert!(event.paths.iter().all(|path| *path == policy::clean(path)));
    });
    assert!(denials <= log.split(|byte| *byte == b'\n').count());
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = String::from_utf8_lossy(bytes);
    kernel::records(bytes);
    filters(&text);
    cgroup_paths(&text);
    audit_lines(bytes);
});
