//! Sends what the watchers learn to where it is kept.

use tokio::sync::mpsc::{self, UnboundedReceiver};

use crate::{
    kubernetes::{self, Restored},
    policy::{LearnedEntry, Lesson},
};

/// A cluster gets the lessons of its pods. Gives the others, which are for the policy store.
pub fn route(
    mut lessons: UnboundedReceiver<Lesson>,
    cluster: Option<&Restored>,
) -> UnboundedReceiver<LearnedEntry> {
    let (to_store, for_store) = mpsc::unbounded_channel();
    let to_cluster = cluster.map(Restored::learned);
    tokio::spawn(async move {
        while let Some(lesson) = lessons.recv().await {
            let to_cluster = to_cluster.as_ref().filter(|_| kubernetes::is_for_cluster(&lesson));
            let _ = to_cluster.unwrap_or(&to_store).send(lesson.entry);
        }
    });
    for_store
}
