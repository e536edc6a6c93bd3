//! The rules in force on this node.

use std::sync::Arc;

use crate::{
    policy::{Conflict, Policy, Rulebook},
    store::Stored,
};

/// The rules in force, and what of them came from the store.
pub struct View {
    pub rulebook: Arc<Rulebook>,
    pub stored: Arc<Stored>,
}

impl View {
    pub fn new(files: &Policy, stored: Arc<Stored>) -> Result<Self, Conflict> {
        let policy = files.with_stored(stored.groups.values())?;
        Ok(Self {
            rulebook: Arc::new(Rulebook { policy, learned: stored.learned.clone() }),
            stored,
        })
    }
}
