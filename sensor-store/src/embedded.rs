//! The node's own database as its policy store. Two sensors may share it, as during an upgrade.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use futures_util::{FutureExt as _, future::BoxFuture};
use parking_lot::Mutex;
use tokio::{sync::Notify, task::spawn_blocking};

use crate::{Database, Edit, PolicyStore, Stored};

/// How often it is asked for another sensor's commits.
const POLL_INTERVAL: Duration = Duration::from_secs(2);

pub struct Embedded {
    database: Arc<Mutex<Database>>,
    latest: Mutex<Arc<Stored>>,
    changed: Notify,
}

impl Embedded {
    pub fn new(database: Arc<Mutex<Database>>, contents: Arc<Stored>) -> Self {
        Self { database, latest: contents.into(), changed: Notify::new() }
    }

    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Database) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let database = Arc::clone(&self.database);
        spawn_blocking(move || work(&mut database.lock())).await?
    }
}

impl PolicyStore for Embedded {
    fn revision(&self) -> BoxFuture<'_, Result<u64>> {
        async {
            let revision = self.with(|database| database.revision()).await?;
            if revision > self.latest.lock().revision {
                let contents = self.with(Database::contents).await?;
                let mut latest = self.latest.lock();
                if contents.revision > latest.revision {
                    *latest = Arc::new(contents);
                    self.changed.notify_one();
                }
            }
            Ok(revision)
        }
        .boxed()
    }

    fn commit<'a>(&'a self, base: u64, edits: &'a [Edit]) -> BoxFuture<'a, Result<Option<u64>>> {
        async move {
            let owned = edits.to_vec();
            let made = self.with(move |database| database.commit(base, &owned)).await?;
            let mut latest = self.latest.lock();
            // Otherwise somebody else's commit came between, and all is read again.
            if made == Some(latest.revision + 1) {
                let stored = Arc::make_mut(&mut latest);
                edits.iter().for_each(|edit| stored.apply(edit));
                stored.revision += 1;
            }
            self.changed.notify_one();
            Ok(made)
        }
        .boxed()
    }

    fn follow<'a>(
        &'a self,
        _: Option<Arc<Stored>>,
        take: &'a (dyn Fn(Arc<Stored>) + Sync),
    ) -> BoxFuture<'a, Result<()>> {
        async move {
            let mut given = None;
            loop {
                self.revision().await?;
                let latest = Arc::clone(&self.latest.lock());
                if given.replace(latest.revision) != Some(latest.revision) {
                    take(latest);
                }
                let _ = tokio::time::timeout(POLL_INTERVAL, self.changed.notified()).await;
            }
        }
        .boxed()
    }
}
