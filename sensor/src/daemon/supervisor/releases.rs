//! Lets go of the groups of a deciding process that has ended, so that nothing waits in them.

use std::{
    sync::Arc,
    thread::{self, JoinHandle},
    time::Duration,
};

use sensor_kernel::fanotify::{Group, ending};
use tokio::time::{Instant, sleep};

use super::protocol::Duty;

/// The threads that are releasing groups.
#[derive(Default)]
pub struct Releases(Vec<JoinHandle<()>>);

impl Releases {
    /// Each group gets its own thread, because one may hang on a file, and closing one waits for
    /// the opens in others.
    pub fn start(&mut self, groups: Vec<(Duty, Arc<Group>)>) {
        self.0.retain(|release| !release.is_finished());
        for (duty, group) in groups {
            let release = move || {
                if duty == Duty::Notifications {
                    ending::retire(group)
                } else {
                    ending::release(&group)
                }
            };
            self.0.extend(thread::Builder::new().name("release".into()).spawn(release));
        }
    }

    /// Waits until all have finished, or until `limit` has passed.
    pub async fn wait(&self, limit: Duration) {
        let deadline = Instant::now() + limit;
        while Instant::now() < deadline && !self.0.iter().all(JoinHandle::is_finished) {
            sleep(Duration::from_millis(5)).await;
        }
    }
}
