//! Sends what the watchers learn to where it is kept.

use sensor_policy::{LearnedEntry, Lesson};
use tokio::sync::mpsc::{self, UnboundedReceiver};

use crate::{
    enforcement::inbox::Learning,
    sources::kubernetes::{self, Restored},
};

/// A cluster gets the lessons of its pods. Gives the others, which are for the policy store.
pub fn route(
    mut lessons: UnboundedReceiver<Learning<Lesson>>,
    cluster: Option<&Restored>,
) -> UnboundedReceiver<Learning<LearnedEntry>> {
    let (to_store, for_store) = mpsc::unbounded_channel();
    let to_cluster = cluster.map(Restored::learned);
    tokio::spawn(async move {
        while let Some(learning) = lessons.recv().await {
            match (learning, &to_cluster) {
                (Learning::Learned(lesson), Some(cluster))
                    if kubernetes::is_for_cluster(&lesson) =>
                {
                    _ = cluster.send(lesson.entry)
                }
                (Learning::Learned(lesson), _) => {
                    _ = to_store.send(Learning::Learned(lesson.entry))
                }
                (Learning::Flush(done), _) => _ = to_store.send(Learning::Flush(done)),
            }
        }
    });
    for_store
}
