//! What must be true of the sensor's own parsers, whatever bytes they are given.
#![allow(clippy::expect_used, reason = "a panic is what the fuzzer looks for")]

use std::path::Path;

use sensor_engines::Claim;
use sensor_kernel::{audit_log, fanotify::record};
use sensor_policy::Filter;
use sensor_text::paths::clean;

/// No name or record reaches beyond what was read.
fn records(bytes: &[u8]) {
    let mut taken = 0;
    for record in record::Records::new(bytes) {
        taken += record::METADATA + record.info.len();
        let subjects = record::Subjects::parse(record.info);
        let mut entries = subjects.entry.into_iter().chain(subjects.old_entry);
        assert!(entries.all(|it| it.name.len() < record.info.len() && !it.name.contains(&0)));
    }
    assert!(taken <= bytes.len());
}

/// A filter reads back as itself, and the walk that arms it cannot pass by a file that it matches.
fn filters(text: &str) {
    let (written, path) = text.split_once('\n').unwrap_or((text, text));
    let Ok(filter) = Filter::parse(written) else { return };
    assert_eq!(Filter::parse(filter.as_str()).as_ref(), Ok(&filter));
    let path = clean(path);
    let path = Path::new(&path);
    for pattern in filter.patterns() {
        for recursive in [false, true].into_iter().filter(|it| pattern.matches(path, *it)) {
            assert!(pattern.matches(path, true) && path.starts_with(pattern.anchor()));
            assert!(pattern.may_contain(path.parent().expect("a file has a directory"), recursive));
            assert!(path.ancestors().skip(1).all(|above| pattern.may_reach(above, recursive)));
        }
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
    let _ = audit_log::read(log, |event| {
        denials += 1;
        assert!(event.paths.iter().all(|path| *path == clean(path)));
    });
    assert!(denials <= log.split(|byte| *byte == b'\n').count());
}

pub fn check(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    records(bytes);
    filters(&text);
    cgroup_paths(&text);
    audit_lines(bytes);
}
