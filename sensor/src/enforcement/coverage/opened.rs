//! Takes in a file that the gate or the observer has come upon.

use std::{os::fd::OwnedFd, sync::Arc};

use sensor_policy::Name;

use super::{disk::Disk, marking::Coverage, node::Binding};
use crate::enforcement::names::Names;

pub fn track(coverage: &mut Coverage<Disk>, file: OwnedFd, names: Names) {
    let Ok(found) = coverage.tree.identify(file) else { return };
    let bindings = match coverage.index.get(found.target.id) {
        Some(_) => Vec::new(),
        None => {
            let bind = |name: Name| Binding { origin: Arc::clone(&name.path), name };
            names.into_iter().map(bind).collect()
        }
    };
    coverage.track(&found, None, bindings);
    coverage.trim_marks(found.target.id, Some(&found.file));
}
