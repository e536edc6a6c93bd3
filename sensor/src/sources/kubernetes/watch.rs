//! Follows one kind of object: it lists them once, and then watches from where the list ended.
//!
//! kube's own watcher does not say when a broken watch has resumed, so a node could not tell that
//! it is no longer stale.

use std::{collections::HashMap, convert::Infallible, pin::pin, time::Duration};

use futures_util::StreamExt as _;
use kube::{
    api::{ListParams, VersionMatch, WatchEvent, WatchParams},
    core::{ListMeta, Request},
};
use serde::{Deserialize, de::IgnoredAny};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{
    connection::{Connection, TIMEOUT},
    failure::{BACKOFF, Failure},
    object::Object,
};

/// A page is kept in memory whole, and one object may have 1.5 MiB.
const PAGE: u32 = 25;
const LIST_TIMEOUT: Duration = Duration::from_secs(30);
/// A resumed watch has caught up once it has been quiet for this long, or has run for ten times that.
const CATCH_UP: Duration = Duration::from_millis(200);
/// The server sends a bookmark each minute. A watch that has had nothing for longer is opened anew.
const IDLE: Duration = Duration::from_secs(75);
/// The shortest time between two watches that end without an error.
const REOPEN: Duration = Duration::from_secs(1);

pub enum News<'a> {
    Put(Object),
    Deleted(Object),
    /// A list has ended. Only these objects exist: their names, by their uids.
    Listed(&'a HashMap<String, String>),
    /// All that has happened so far has been told.
    Current,
    Failed(&'a Failure),
}

#[derive(Default)]
pub struct Watch {
    /// Of the collection.
    pub path: String,
    pub field_selector: Option<String>,
    /// The server leaves out all but the metadata, and may answer from its cache.
    pub only_labels: bool,
}

#[derive(Deserialize)]
struct Page {
    metadata: ListMeta,
    items: Option<Vec<Object>>,
}

/// Where a watch resumes. `None` if everything has to be listed.
type Position = Option<String>;

impl Watch {
    pub async fn follow(&self, connection: &Connection, tell: impl Fn(News<'_>)) -> Infallible {
        let mut position = None;
        let mut backoff = BACKOFF;
        let mut is_current = false;
        loop {
            let began = Instant::now();
            let mut has_caught_up = false;
            let caught_up = || {
                has_caught_up = true;
                if !is_current {
                    tell(News::Current);
                    connection.recovery.notify_waiters();
                }
            };
            let follow = async {
                if let Some(version) = position.as_deref()
                    && !is_current
                {
                    self.check_position(connection, version).await?;
                }
                self.follow_once(connection, &mut position, &tell, caught_up).await
            };
            let outcome = tokio::select! {
                outcome = follow => outcome,
                () = connection.silence.notified() => Err(Failure::Silent),
            };
            if has_caught_up {
                is_current = true;
                backoff.reset();
            }
            let Err(failure) = outcome else {
                sleep_until(began + REOPEN).await;
                continue;
            };
            is_current = false;
            tell(News::Failed(&failure));
            // Labels come from the server's cache, so listing them costs less than checking.
            if self.only_labels {
                position = None;
            }
            // 410: the version is too old. 504: it is ahead of the server, as after a restore.
            if matches!(failure.code(), Some(410 | 504)) && position.take().is_some() {
                sleep_until(began + REOPEN).await;
            } else if failure.code() == Some(429) {
                sleep(failure.pause(&mut backoff)).await;
            } else {
                let _ = timeout(failure.pause(&mut backoff), connection.recovery.notified()).await;
            }
        }
    }

    /// After a restore of etcd, the server would take a watch from a version that it has not reached,
    /// and stay silent. It refuses a list with 504.
    async fn check_position(&self, connection: &Connection, version: &str) -> Result<(), Failure> {
        let params =
            ListParams { field_selector: self.field_selector.clone(), ..ListParams::default() };
        let params = params.at(version).matching(VersionMatch::NotOlderThan).limit(1);
        let request = Request::new(&self.path).list_metadata(&params);
        let list = async |client: kube::Client| {
            client.request::<IgnoredAny>(request.map_err(kube::Error::BuildRequest)?).await
        };
        connection.request(TIMEOUT, list).await.map(drop)
    }

    async fn list(
        &self,
        connection: &Connection,
        tell: &impl Fn(News<'_>),
    ) -> Result<String, Failure> {
        let mut params =
            ListParams { field_selector: self.field_selector.clone(), ..ListParams::default() };
        // Without its cache, the server would read all of a cluster's pods to find one node's.
        params = if self.only_labels { params.match_any() } else { params.limit(PAGE) };
        let mut names = HashMap::new();
        loop {
            let collection = Request::new(&self.path);
            let request = if self.only_labels {
                collection.list_metadata(&params)
            } else {
                collection.list(&params)
            };
            let Page { metadata, items } = connection
                .request(LIST_TIMEOUT, async |client| {
                    client.request(request.map_err(kube::Error::BuildRequest)?).await
                })
                .await?;
            for object in items.unwrap_or_default() {
                names.insert(object.metadata.uid.clone(), object.metadata.name.clone());
                tell(News::Put(object));
            }
            params.continue_token = metadata.continue_.filter(|token| !token.is_empty());
            if params.continue_token.is_none() {
                tell(News::Listed(&names));
                return Ok(metadata.resource_version.unwrap_or_default());
            }
        }
    }

    /// Ends when the watch does.
    async fn follow_once(
        &self,
        connection: &Connection,
        position: &mut Position,
        tell: &impl Fn(News<'_>),
        caught_up: impl FnOnce(),
    ) -> Result<(), Failure> {
        let has_listed = position.is_none();
        let version = match position {
            Some(version) => version,
            None => position.insert(self.list(connection, tell).await?),
        };
        let params =
            WatchParams { field_selector: self.field_selector.clone(), ..WatchParams::default() };
        let collection = Request::new(&self.path);
        let request = if self.only_labels {
            collection.watch_metadata(&params, version)
        } else {
            collection.watch(&params, version)
        };
        let events = connection
            .request(TIMEOUT, async |client| {
                client.request_events::<Object>(request.map_err(kube::Error::BuildRequest)?).await
            })
            .await?;
        let mut events = pin!(events);
        let opened = Instant::now();
        let mut caught_up = Some(caught_up);
        let mut is_quiet = has_listed;
        loop {
            if caught_up.is_some()
                && (is_quiet || opened.elapsed() > 10 * CATCH_UP)
                && let Some(caught_up) = caught_up.take()
            {
                caught_up();
            }
            let limit = if caught_up.is_some() { CATCH_UP } else { IDLE };
            let event = match timeout(limit, events.next()).await {
                Ok(Some(event)) => event?,
                Err(_) if caught_up.is_some() => {
                    is_quiet = true;
                    continue;
                }
                Ok(None) if caught_up.is_some() => {
                    return Err(Failure::Unreachable("the watch ended at once".to_owned()));
                }
                Ok(None) | Err(_) => return Ok(()),
            };
            match event {
                WatchEvent::Added(object) | WatchEvent::Modified(object) => {
                    version.clone_from(&object.metadata.resource_version);
                    tell(News::Put(object));
                }
                WatchEvent::Deleted(object) => {
                    version.clone_from(&object.metadata.resource_version);
                    tell(News::Deleted(object));
                }
                WatchEvent::Bookmark(bookmark) => *version = bookmark.metadata.resource_version,
                WatchEvent::Error(status) => return Err(Failure::Refused(status)),
            }
        }
    }
}
