//! A node's copy of its fleet's policy, which it starts from without waiting for etcd.

use std::sync::Arc;

use sensor_store::{Database, Stored};
use tokio::task::spawn_blocking;

use crate::reporting::health::{self, Feature};

pub struct Mirror {
    pub database: Database,
    pub contents: Arc<Stored>,
}

impl Mirror {
    fn write(&mut self, stored: Arc<Stored>) -> anyhow::Result<()> {
        // During an upgrade another sensor writes it too.
        if self.database.revision()? != self.contents.revision {
            self.contents = Arc::new(self.database.contents()?);
        }
        let edits = self.contents.edits_to(&stored);
        if !edits.is_empty() || self.contents.revision != stored.revision {
            let made = self.database.copy(self.contents.revision, stored.revision, &edits)?;
            if !made {
                return self.write(stored);
            }
        }
        self.contents = stored;
        Ok(())
    }

    /// After a failure, the next change makes up for it.
    pub(super) async fn follow(mut self, stored: Arc<Stored>) -> Option<Self> {
        let write = move || {
            match self.write(stored) {
                Ok(()) => health::recover(Feature::Store, "copy"),
                Err(error) => health::degrade(
                    Feature::Store,
                    "copy",
                    format!(
                        "after a restart without etcd, an older policy would be in force: {error:#}"
                    ),
                ),
            }
            self
        };
        spawn_blocking(write).await.ok()
    }
}
