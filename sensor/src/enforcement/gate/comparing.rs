//! Runs the decisions for which files have to be compared with the image's.
//!
//! That reads the disk, so no responder does it. A container has one thread for as long as it has such
//! decisions, and so delays only its own.

use std::{
    collections::{HashMap, VecDeque, hash_map::Entry},
    sync::Arc,
};

use parking_lot::Mutex;
use sensor_kernel::{cgroupfs::CgroupId, system};

use crate::enforcement::provenance::Reading;

/// When the thread that decides may compare files.
#[derive(Clone, Copy, PartialEq)]
pub enum Comparing {
    Now,
    /// It leaves the decision to the container's own thread.
    Later,
    /// It decides by what is known.
    Never,
}

impl Comparing {
    pub fn reading(self) -> Reading {
        if self == Self::Now { Reading::Allowed } else { Reading::Forbidden }
    }
}

type Job = Box<dyn FnOnce(Comparing) + Send>;

/// A container has an entry while it has a thread.
#[derive(Default)]
pub struct ComparingThreads(Mutex<HashMap<CgroupId, VecDeque<Job>>>);

impl ComparingThreads {
    pub fn run(self: &Arc<Self>, container: CgroupId, job: Job) {
        match self.0.lock().entry(container) {
            Entry::Occupied(mut queue) => return queue.get_mut().push_back(job),
            Entry::Vacant(place) => place.insert([job].into()),
        };
        let comparing_threads = Arc::clone(self);
        if system::spawn("compare", move || comparing_threads.serve(container, Comparing::Now))
            .is_err()
        {
            self.serve(container, Comparing::Never);
        }
    }

    fn serve(&self, container: CgroupId, comparing: Comparing) {
        while let Some(job) = self.next(container) {
            job(comparing);
        }
    }

    fn next(&self, container: CgroupId) -> Option<Job> {
        let mut waiting = self.0.lock();
        let next = waiting.get_mut(&container)?.pop_front();
        if next.is_none() {
            waiting.remove(&container);
        }
        next
    }
}
