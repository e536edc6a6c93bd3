//! Folds notices into few Events, and says when each may be written. Nothing here does I/O.

#![forbid(clippy::disallowed_methods)]

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use jiff::Timestamp;

use super::notice::{Notice, Pod, Reason, Subject};

/// How soon one Event is written again.
const REPEAT: Duration = Duration::from_secs(10);
/// An Event that has not been written for this long is forgotten.
const FORGET: Duration = Duration::from_secs(600);
/// The most Events of one pod and reason that name a rule and a program of their own.
const MAX_PER_POD: usize = 10;
const MAX_SERIES: usize = 4096;

/// Allows a burst of writes, and then one in each interval.
struct Pace {
    interval: Duration,
    burst: u32,
    /// When the whole burst is available again.
    rested: Instant,
}

impl Pace {
    fn of_pod(now: Instant) -> Self {
        Self { interval: Duration::from_secs(30), burst: 10, rested: now }
    }

    fn of_node(now: Instant) -> Self {
        Self { interval: Duration::from_millis(200), burst: 25, rested: now }
    }

    fn not_before(&self, time: Instant) -> Instant {
        let early = self.interval * (self.burst - 1);
        if self.rested > time + early { self.rested - early } else { time }
    }

    fn take(&mut self, now: Instant) {
        self.rested = self.rested.max(now) + self.interval;
    }
}

/// One Event as it should be.
#[derive(Clone)]
pub struct Series {
    /// Unique among the pod's Events.
    pub id: u64,
    pub first: Timestamp,
    pub last: Timestamp,
    /// That of the latest notice.
    pub message: String,
    pub count: u64,
    /// The count that the API server has.
    pub written: u64,
    not_before: Instant,
    /// When it began, or was last written.
    fresh_at: Instant,
}

pub struct Folder {
    series: HashMap<Subject, Series>,
    /// For each pod and reason, so that a pod's changes cannot crowd out its denials: its pace, and
    /// how many series it has.
    pods: HashMap<(Pod, Reason), (Pace, usize)>,
    node: Pace,
}

fn pod_key(subject: &Subject) -> (Pod, Reason) {
    (subject.pod.clone(), subject.reason)
}

impl Folder {
    pub fn new(now: Instant) -> Self {
        Self { series: HashMap::new(), pods: HashMap::new(), node: Pace::of_node(now) }
    }

    /// False if there is no room for it. `time` is `now` by the calendar, for the Event's fields.
    pub fn add(
        &mut self,
        Notice { mut subject, message, count }: Notice,
        now: Instant,
        time: Timestamp,
    ) -> bool {
        let others = self.pods.get(&pod_key(&subject)).map_or(0, |(_, series)| *series);
        if others >= MAX_PER_POD && !self.series.contains_key(&subject) {
            subject = Subject { rule: None, program: None, ..subject };
        }
        if !self.series.contains_key(&subject) {
            if self.series.len() >= MAX_SERIES {
                return false;
            }
            self.pods.entry(pod_key(&subject)).or_insert((Pace::of_pod(now), 0)).1 += 1;
        }
        let series = self.series.entry(subject).or_insert_with(|| Series {
            id: uuid::Uuid::new_v4().as_u64_pair().1,
            first: time,
            last: time,
            message: String::new(),
            count: 0,
            written: 0,
            not_before: now,
            fresh_at: now,
        });
        series.last = time;
        series.message = message;
        series.count += count;
        true
    }

    /// The Event that has waited longest, and when it may be written.
    pub fn next(&self) -> Option<(&Subject, Instant)> {
        let waiting = self.series.iter().filter(|(_, series)| series.count > series.written);
        let ready_at = |subject, series: &Series| {
            let pace = self.pods.get(&pod_key(subject));
            pace.map_or(series.not_before, |(pace, _)| pace.not_before(series.not_before))
        };
        let (subject, at) = waiting
            .map(|(subject, series)| (subject, (ready_at(subject, series), series.not_before)))
            .min_by_key(|(_, at)| *at)?;
        Some((subject, self.node.not_before(at.0)))
    }

    /// Counts an attempt to write an Event, and gives what is to be written.
    pub fn take(&mut self, subject: &Subject, now: Instant) -> Option<Series> {
        self.node.take(now);
        let series = self.series.get_mut(subject)?;
        series.not_before = now + REPEAT;
        Some(series.clone())
    }

    /// Only a write that has succeeded counts against its pod, so an outage does not use its burst up.
    pub fn note_written(&mut self, subject: &Subject, count: u64, now: Instant) {
        if let Some(series) = self.series.get_mut(subject) {
            series.written = count;
            series.fresh_at = now;
        }
        if let Some((pace, _)) = self.pods.get_mut(&pod_key(subject)) {
            pace.take(now);
        }
    }

    /// Gives how many notices were forgotten before they could be written.
    pub fn forget_old(&mut self, now: Instant) -> u64 {
        let mut lost = 0;
        for (subject, series) in self.series.extract_if(|_, it| it.fresh_at + FORGET <= now) {
            lost += series.count - series.written;
            self.pods.entry(pod_key(&subject)).and_modify(|(_, series)| *series -= 1);
        }
        self.pods.retain(|_, (_, series)| *series > 0);
        lost
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn denial(pod: &str, program: u32) -> Notice {
        let subject = Subject {
            pod: Pod { namespace: "shop".into(), name: pod.into(), uid: pod.into() },
            reason: Reason::FileAccessDenied,
            container: "app".into(),
            rule: Some(17),
            program: Some(program.to_string()),
        };
        Notice { subject, message: String::new(), count: 1 }
    }

    /// Adds the notices of each second and writes what is due. Gives each write's second, pod and event.
    fn run(seconds: u64, notices: impl Fn(u64) -> Vec<Notice>) -> Vec<(u64, String, Series)> {
        let start = testbed::some_instant();
        let mut folder = Folder::new(start);
        let mut writes = Vec::new();
        for second in 0..seconds {
            let now = start + Duration::from_secs(second);
            assert_eq!(folder.forget_old(now), 0);
            let time = Timestamp::from_second(second as i64).unwrap();
            notices(second).into_iter().for_each(|notice| assert!(folder.add(notice, now, time)));
            while let Some((subject, _)) = folder.next().filter(|(_, at)| *at <= now) {
                let subject = subject.clone();
                let series = folder.take(&subject, now).unwrap();
                folder.note_written(&subject, series.count, now);
                writes.push((second, subject.pod.name, series));
            }
        }
        writes
    }

    #[test]
    fn the_first_denial_is_written_at_once_and_repeats_raise_its_count() {
        let writes = run(60, |second| Vec::from_iter((second < 15).then(|| denial("web", 1))));
        let counts: Vec<_> = writes.iter().map(|(second, _, it)| (*second, it.count)).collect();
        assert_eq!(counts, [(0, 1), (10, 11), (20, 15)]);
        assert!(writes.iter().all(|(.., it)| it.id == writes[0].2.id));
        assert_eq!([writes[2].2.first, writes[2].2.last].map(|it| it.as_second()), [0, 14]);
    }

    #[test]
    fn an_event_that_cannot_be_written_for_ten_minutes_is_counted_as_lost() {
        let start = testbed::some_instant();
        let mut folder = Folder::new(start);
        folder.add(Notice { count: 3, ..denial("web", 1) }, start, Timestamp::UNIX_EPOCH);
        let lost = [599, 600].map(|second| folder.forget_old(start + Duration::from_secs(second)));
        assert_eq!(lost, [0, 3]);
        assert!(folder.next().is_none());
    }

    #[test]
    fn a_pod_with_ever_new_programs_gets_few_events_and_does_not_delay_another() {
        let writes = run(300, |second| {
            let noisy = (0..100).map(|at| denial("noisy", second as u32 * 100 + at));
            noisy.chain((second == 200).then(|| denial("quiet", 1))).collect()
        });
        let (noisy, quiet): (Vec<_>, Vec<_>) = writes.iter().partition(|it| it.1 == "noisy");
        assert_eq!(noisy.len(), 10 + 9);
        let events: std::collections::HashSet<_> = noisy.iter().map(|it| it.2.id).collect();
        assert_eq!(events.len(), MAX_PER_POD + 1);
        assert_eq!(Vec::from_iter(quiet.iter().map(|it| it.0)), [200]);
    }

    #[test]
    fn a_node_writes_five_events_a_second_after_its_burst() {
        let pods =
            |second| (0..if second == 0 { 100 } else { 0 }).map(|at| denial(&at.to_string(), 1));
        let writes = run(60, |second| pods(second).collect());
        let by = |second| writes.iter().filter(|it| it.0 <= second).count();
        assert_eq!([by(0), by(1), by(59)], [25, 30, 100]);
    }
}
