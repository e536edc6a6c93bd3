//! Ends a group by hand.
//!
//! Closing a group frees its openers only if that is its last descriptor, and a killed process keeps
//! its descriptors for as long as one thread of it waits for a hung file system.

use std::{
    os::fd::AsFd as _,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use super::{Answer, Event, Group, PLAIN_EVENT, reply};
use crate::{descriptors, system};

/// An open that has just met a mark needs a moment to reach the queue.
const LINGER: Duration = Duration::from_millis(200);
/// While the queue is not empty another reader starts this often, as one may hang on a file.
const REINFORCE: Duration = Duration::from_millis(10);
/// What a reader still has in hand after this is taken to hang.
const READER_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_READERS: usize = 256;

/// Answers the events that a dead process had read, which are not delivered again. All that is
/// left of one is the number of its descriptor, so this must come before any other read. Gives
/// how many there were.
pub fn answer_orphans(group: &Group, allow: bool) -> usize {
    let is_taken = |fd: &_| rustix::io::write(&group.fd, &reply::plain(*fd, allow)).is_ok();
    (0..descriptors::limit()).filter(is_taken).count()
}

/// Takes off every mark, and passes each event that still waits to `answer`.
pub fn wind_up(group: &Arc<Group>, answer: impl Fn(&Group, Event<'_>) + Send + Sync + 'static) {
    group.unmark_all();
    let _ = rustix::io::ioctl_fionbio(&group.fd, true);
    let answer = Arc::new(answer);
    let mut last = Instant::now();
    while last.elapsed() < LINGER && Arc::strong_count(&answer) <= MAX_READERS {
        if system::readable([group.as_fd()], Some(LINGER)).is_ok_and(|[waits]| waits) {
            let group = Arc::clone(group);
            let answer = Arc::clone(&answer);
            let _ = thread::Builder::new().name("wind-up".into()).spawn(move || {
                while let Ok(Some(event)) =
                    group.read(&mut [0; PLAIN_EVENT]).map(|mut events| events.next())
                {
                    answer(&group, event);
                }
            });
            thread::sleep(REINFORCE);
            last = Instant::now();
        }
    }
    while Arc::strong_count(&answer) > 1 && last.elapsed() < READER_TIMEOUT {
        thread::sleep(REINFORCE);
    }
}

/// Closes a group that only notifies, once the opens that pin its marks have had their answers.
pub fn retire(group: Arc<Group>) {
    group.unmark_all();
    thread::sleep(LINGER);
}

/// Lets every opener go on.
pub fn release(group: &Arc<Group>) {
    group.unmark_all();
    answer_orphans(group, true);
    wind_up(group, |group, event| {
        if let Some(file) = &event.file {
            _ = group.answer(file.as_fd(), Answer::ALLOW);
        }
    });
    // The dying process may have read once more.
    answer_orphans(group, true);
}
