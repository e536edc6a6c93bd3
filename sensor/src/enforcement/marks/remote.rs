//! Serves the groups of FUSE and network file systems.
//!
//! The kernel opens an event's file within our read, and closing that file may ask its server too. On
//! a hung volume either lasts for ever. So each event has a thread to itself, and another is always
//! ready for the next: a hung volume delays its own openers, which it would anyway.

use std::{
    io,
    os::fd::AsFd as _,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use parking_lot::Mutex;
use sensor_kernel::{
    descriptors,
    fanotify::{Event, Group, PLAIN_EVENT},
    system,
};

use super::Marks;
use crate::reporting::metrics::{METRICS, Stage};

/// Threads beyond these end when they have served.
const MAX_READY: usize = 3;

struct Pool {
    marks: Arc<Marks>,
    group: fn(&Marks) -> &Group,
    serve: Box<dyn Fn(Event<'_>) + Send + Sync>,
    /// Taken by the thread that waits for the next event.
    waiter: Mutex<()>,
    ready: AtomicUsize,
}

impl Pool {
    /// Each hung thread keeps a descriptor open.
    fn add_thread(self: &Arc<Self>) -> io::Result<()> {
        if Arc::strong_count(self) > descriptors::reserve() / 4 {
            return Ok(());
        }
        let pool = Arc::clone(self);
        self.ready.fetch_add(1, SeqCst);
        let spawned = system::spawn("remote", move || pool.run());
        if spawned.is_err() {
            self.ready.fetch_sub(1, SeqCst);
        }
        spawned
    }

    fn run(self: &Arc<Self>) {
        system::favour_this_thread();
        let group = (self.group)(&self.marks);
        loop {
            let waiter = self.waiter.lock();
            let _ = system::readable([group.as_fd()], None);
            if self.ready.fetch_sub(1, SeqCst) == 1 {
                let _ = self.add_thread();
            }
            drop(waiter);
            match group.read(&mut [0; PLAIN_EVENT]) {
                Ok(events) => events.for_each(|event| (self.serve)(event)),
                Err(_) => METRICS.lose(Stage::Kernel, 1),
            }
            if self
                .ready
                .fetch_update(SeqCst, SeqCst, |ready| (ready < MAX_READY).then_some(ready + 1))
                .is_err()
            {
                return;
            }
        }
    }
}

pub fn start(
    marks: &Arc<Marks>,
    group: fn(&Marks) -> &Group,
    serve: impl Fn(Event<'_>) + Send + Sync + 'static,
) -> io::Result<()> {
    let marks = Arc::clone(marks);
    let pool =
        Pool { marks, group, serve: Box::new(serve), waiter: Mutex::default(), ready: 0.into() };
    Arc::new(pool).add_thread()
}
