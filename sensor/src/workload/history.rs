//! Names the process behind a notification, as it was when the event happened.
//!
//! A notification carries a pid and no time, and is read late: by then the process may have ended,
//! begun another program or left its pid to a stranger. The [`Timeline`] says which came first.

#![forbid(clippy::disallowed_methods)]

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use sensor_common::{Header, ProcessRecord};
use smallvec::SmallVec;

use super::{
    Process,
    process::Ancestor,
    timeline::{Places, Position, Timeline},
};

/// Files are closed after the exit is traced, and the gate's reports take a moment to arrive.
const GRACE: Duration = Duration::from_secs(2);
/// The most processes that are remembered after their end.
const MAX_ENDED: usize = 16_384;

struct Life {
    from: Places,
    process: Arc<Process>,
}

struct Ended {
    pid: u32,
    at: Instant,
    places: Places,
}

#[derive(Default)]
pub struct History {
    /// Oldest first. All but the last have ended.
    lives: HashMap<u32, (SmallVec<[Life; 1]>, bool)>,
    ended: VecDeque<Ended>,
}

impl History {
    fn latest(&self, pid: u32) -> Option<&Arc<Process>> {
        Some(&self.lives.get(&pid)?.0.last()?.process)
    }

    pub fn running(&self, pid: u32) -> Option<&Arc<Process>> {
        self.lives.get(&pid).filter(|(_, running)| *running).and_then(|_| self.latest(pid))
    }

    fn ancestors(&self, parent: u32) -> Arc<[Ancestor]> {
        self.latest(parent).map_or_else(Arc::default, |parent| parent.line())
    }

    fn end(&mut self, pid: u32, places: Places, exit: Option<&Header>, now: Instant) {
        if let Some((lives, running @ true)) = self.lives.get_mut(&pid) {
            *running = false;
            if let Some(life) = lives.last() {
                life.process.end(exit);
            }
            self.ended.push_back(Ended { pid, at: now, places });
        }
    }

    fn begin(&mut self, process: Process, from: Places, now: Instant) {
        self.end(process.pid, from, None, now);
        let (lives, running) = self.lives.entry(process.pid).or_default();
        lives.push(Life { from, process: Arc::new(process) });
        *running = true;
    }

    pub fn forked(&mut self, event: &Header, timeline: &Timeline, now: Instant) {
        let from = timeline.place(event);
        match self.latest(event.forker).map(|forker| Arc::clone(&forker.program)) {
            Some(program) => {
                self.begin(Process::new(event, program, self.ancestors(event.parent)), from, now)
            }
            // Whoever had this pid before must not answer for the newcomer.
            None => self.forget(event.pid),
        }
    }

    pub fn executed(&mut self, record: &ProcessRecord, timeline: &Timeline, now: Instant) {
        let event = &record.header;
        let ancestors = match self.running(event.pid) {
            Some(before) => Arc::clone(&before.ancestors),
            None => self.ancestors(event.parent),
        };
        self.begin(
            Process::new(event, Arc::new(record.program), ancestors),
            timeline.place(event),
            now,
        );
    }

    pub fn exited(&mut self, event: &Header, timeline: &Timeline, now: Instant) {
        self.end(event.pid, timeline.place(event), Some(event), now);
    }

    fn forget(&mut self, pid: u32) {
        if self.lives.remove(&pid).is_some() {
            self.ended.retain(|ended| ended.pid != pid);
        }
    }

    /// Starts over from the kernel's table: at first, and after events were lost.
    pub fn reset(&mut self, mut records: Vec<ProcessRecord>, now: Instant) {
        *self = Self::default();
        records.sort_by_key(|record| (record.header.born, record.header.pid));
        for record in records {
            self.begin(self.describe(&record), Places::default(), now);
        }
    }

    /// The process that made the event at `position`.
    pub fn at(&self, pid: u32, position: Position) -> Option<&Arc<Process>> {
        let (lives, _) = self.lives.get(&pid)?;
        let life = lives.iter().rfind(|life| position.queue.pick(life.from) <= position.index);
        Some(&life.or(lives.first())?.process)
    }

    /// The process that a record was read from.
    pub fn of_record(&self, record: &ProcessRecord) -> Arc<Process> {
        let Header { pid, time, born, .. } = record.header;
        let mut lives = self.lives.get(&pid).into_iter().flat_map(|(lives, _)| lives);
        let known = lives.find(|Life { process, .. }| {
            (process.began, process.born, process.program.args_len)
                == (time, born, record.program.args_len)
        });
        known.map_or_else(|| Arc::new(self.describe(record)), |life| Arc::clone(&life.process))
    }

    fn describe(&self, record: &ProcessRecord) -> Process {
        Process::new(&record.header, Arc::new(record.program), self.ancestors(record.header.parent))
    }

    /// Drops the processes that no unread event can name.
    pub fn expire(&mut self, timeline: &Timeline, now: Instant) {
        while let Some(Ended { pid, at, places }) = self.ended.front() {
            let read = timeline.has_reached(places);
            // A place that is one too high is never reached in a quiet queue.
            let waited = now.saturating_duration_since(*at);
            if self.ended.len() <= MAX_ENDED && waited < if read { GRACE } else { 30 * GRACE } {
                break;
            }
            if let Some((lives, _)) = self.lives.get_mut(pid) {
                lives.remove(0);
                if lives.is_empty() {
                    self.lives.remove(pid);
                }
            }
            self.ended.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable as _;
    use sensor_common::Program;

    use super::*;
    use crate::workload::Queue;

    fn event(pid: u32, time: u64, backlog: u32) -> Header {
        Header { pid, parent: 1, forker: 1, time, backlog: [backlog, 0, 0], ..Header::zeroed() }
    }

    fn running(header: Header, inode: u64) -> ProcessRecord {
        ProcessRecord { header, program: Program { inode, ..Program::zeroed() } }
    }

    #[test]
    fn late_events_go_to_whoever_had_the_pid_then() {
        let now = testbed::some_instant();
        let mut history = History::default();
        let mut timeline = Timeline::default();
        history.reset(vec![running(event(1, 0, 0), 100)], now);
        (0..4).for_each(|at| timeline.took(Queue::Opens, 90 + 2 * at..=91 + 2 * at, 1));
        history.forked(&event(7, 10, 0), &timeline, now);
        history.executed(&running(event(7, 20, 1), 200), &timeline, now);
        history.exited(&event(7, 30, 2), &timeline, now);
        history.forked(&event(7, 40, 3), &timeline, now);
        history.executed(&running(event(7, 50, 3), 300), &timeline, now);

        let inode = |history: &History, index| {
            history.at(7, Position { queue: Queue::Opens, index }).unwrap().program.inode
        };
        assert_eq!([0, 1, 2, 3].map(|index| inode(&history, index)), [100, 200, 200, 300]);

        history.exited(&event(7, 200, 0), &timeline, now);
        history.expire(&timeline, now + GRACE - Duration::from_nanos(1));
        assert_eq!(inode(&history, 1), 200);
        history.expire(&timeline, now + GRACE);
        assert_eq!((history.lives.len(), history.ended.len()), (1, 0));
    }

    #[test]
    fn a_process_is_kept_for_a_minute_while_an_unread_event_may_name_it() {
        let now = testbed::some_instant();
        let mut history = History::default();
        let timeline = Timeline::default();
        history.reset(vec![running(event(7, 0, 0), 100)], now);
        history.exited(&event(7, 10, 3), &timeline, now);
        let is_known = [59, 60].map(|seconds| {
            history.expire(&timeline, now + Duration::from_secs(seconds));
            history.at(7, Position { queue: Queue::Opens, index: 0 }).is_some()
        });
        assert_eq!(is_known, [true, false]);
    }
}
