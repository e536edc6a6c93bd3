//! The two layers of a container's rules, which keep a tenant from loosening anybody else's.
//!
//! A file has a name in each layer that covers it, and an opener has to satisfy the rules of all its names.

use std::{path::Path, sync::Arc};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Layer {
    /// The predefined rules, and those of whoever runs the nodes.
    Base,
    /// The rules that a Kubernetes namespace has set for its own pods.
    Tenant,
}

/// A path by which the rules of one layer know a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name<P = Arc<Path>> {
    pub layer: Layer,
    pub path: P,
    /// A symlink gives the file another name in this place, and that name has a more specific rule.
    pub is_second: bool,
}

impl<P> Name<P> {
    pub fn new(layer: Layer, path: P) -> Self {
        Self { layer, path, is_second: false }
    }
}

impl<P: Into<Arc<Path>>> Name<P> {
    pub fn into_shared(self) -> Name {
        Name { layer: self.layer, path: self.path.into(), is_second: self.is_second }
    }
}
