//! The groups of a crashed sensor, in which opens wait until every workload is armed again.

use parking_lot::Mutex;
use sensor_kernel::fanotify::Group;

pub struct Inherited(Mutex<Vec<Group>>);

impl Inherited {
    pub fn new(groups: Vec<Group>) -> Self {
        Self(groups.into())
    }

    /// Whether one of our own opens would wait in them too.
    pub fn make_opens_wait(&self) -> bool {
        !self.0.lock().is_empty()
    }

    /// For whoever is to decide their opens.
    pub fn take(&self) -> Vec<Group> {
        std::mem::take(&mut self.0.lock())
    }
}
