//! Places each fork, exec and exit among the events of the notification queues.
//!
//! eBPF records with each process event the time and the length of each queue. What had left the
//! queue by then follows from the times of the reads, so its place is the sum of the two. A read
//! can be delayed for any time on either side of the moment at which it takes its event. So each
//! read takes one event, which was there before it began, and the doubt is about one event alone.

#![forbid(clippy::disallowed_methods)]

use std::{collections::VecDeque, ops::RangeInclusive};

use sensor_common::{Header, QUEUES};

/// More than the observer makes between two looks at the eBPF ring.
const READS_KEPT: usize = 512;

/// For each queue, how many of its events came before some moment.
pub(super) type Places = [u64; QUEUES];

/// A notification queue. eBPF knows the queues in this order.
#[derive(Clone, Copy, Debug)]
pub enum Queue {
    Opens,
    Closes,
    Changes,
}

impl Queue {
    const ALL: [Self; QUEUES] = [Self::Opens, Self::Closes, Self::Changes];

    /// Picks this queue's value from those of all queues.
    pub(super) fn pick<T>(self, [opens, closes, changes]: [T; QUEUES]) -> T {
        match self {
            Self::Opens => opens,
            Self::Closes => closes,
            Self::Changes => changes,
        }
    }
}

/// One event's place in its queue.
#[derive(Clone, Copy, Debug)]
pub struct Position {
    pub queue: Queue,
    pub index: u64,
}

struct Read {
    during: RangeInclusive<u64>,
    /// How many events had been read before it.
    before: u64,
}

/// When the events of each queue were read.
#[derive(Default)]
pub struct Timeline {
    consumed: Places,
    /// Oldest first.
    reads: [VecDeque<Read>; QUEUES],
}

impl Timeline {
    /// The position of the next event to be read.
    pub fn next(&self, queue: Queue) -> Position {
        Position { queue, index: queue.pick(self.consumed) }
    }

    /// Notes a read between two monotonic times. Only an overflow is small enough to make
    /// `events` more than one.
    pub fn took(&mut self, queue: Queue, during: RangeInclusive<u64>, events: usize) {
        let reads = queue.pick(self.reads.each_mut());
        let consumed = queue.pick(self.consumed.each_mut());
        if reads.len() == READS_KEPT {
            reads.pop_front();
        }
        reads.push_back(Read { during, before: *consumed });
        *consumed += events as u64;
    }

    pub(super) fn has_reached(&self, places: &Places) -> bool {
        places.iter().zip(self.consumed).all(|(place, consumed)| *place <= consumed)
    }

    pub(super) fn place(&self, event: &Header) -> Places {
        Queue::ALL.map(|queue| {
            let backlog = u64::from(queue.pick(event.backlog));
            let reads = queue.pick(self.reads.each_ref());
            match reads.get(reads.partition_point(|read| *read.during.end() < event.time)) {
                None => queue.pick(self.consumed) + backlog,
                Some(read) if event.time < *read.during.start() => read.before + backlog,
                // The event in doubt is the newest in the queue if the read had taken its own, and
                // else the next to come. It matters only if it is this process's.
                Some(read) => {
                    let taken = backlog == 0 || event.newest_is_own >> (queue as usize) & 1 != 0;
                    read.before + backlog + u64::from(taken)
                }
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable as _;

    use super::*;

    #[test]
    fn a_moment_is_placed_before_during_and_after_reads() {
        let mut timeline = Timeline::default();
        timeline.took(Queue::Opens, 100..=200, 1);
        timeline.took(Queue::Opens, 300..=400, 1);
        let place = |(time, backlog, newest_is_own)| {
            let backlog = [backlog, 0, 0];
            timeline.place(&Header { time, backlog, newest_is_own, ..Header::zeroed() })[0]
        };
        assert_eq!([(50, 1, 1), (250, 1, 0), (500, 2, 1)].map(place), [1, 2, 4]);
        assert_eq!([(301, 0, 0), (301, 1, 1), (399, 1, 0)].map(place), [2, 3, 2]);
    }
}
