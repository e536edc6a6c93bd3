//! Carries findings to the log and to standard output, and never makes the finder wait for either.

use std::{
    io::{self, Write as _},
    sync::{Arc, OnceLock},
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;
use sensor_store::Retention;

use super::{
    Finding, Incident, Log, Masking, Node,
    fold::{Folded, Folder},
    log::Writer,
};
use crate::reporting::metrics::{METRICS, Stage};

const QUEUE: usize = 8192;
/// The most incidents that are stored in one transaction.
const BATCH: usize = 256;
/// How often folded repeats are looked at, while there are any.
const TICK: Duration = Duration::from_millis(200);

enum Line {
    Text(String),
    /// With whether the disk has taken all before it.
    Flush(Sender<bool>, bool),
}

enum Job {
    /// The first finding of its kind.
    First(Box<Folded>),
    /// Answered once all before it is out.
    Flush(Sender<bool>),
    /// An incident that is about no file, and is never folded.
    Whole(Box<Incident>),
    /// Look at the folder.
    Wake,
}

type Listener = Box<dyn Fn(&Incident) + Send + Sync>;

pub struct Reporter {
    folder: Mutex<Folder>,
    queue: Sender<Job>,
    pub log: Arc<Log>,
    copy: OnceLock<Listener>,
}

impl Reporter {
    pub fn start(
        log: Arc<Log>,
        retention: Retention,
        node: Node,
        masking: Masking,
    ) -> Result<Arc<Self>> {
        let (queue, jobs) = bounded(QUEUE);
        let (lines, printing) = bounded(QUEUE);
        let writer = Writer::new(Arc::clone(&log), retention, node)?;
        let reporter =
            Arc::new(Self { folder: Mutex::default(), queue, log, copy: OnceLock::new() });
        let shared = Arc::clone(&reporter);
        thread::Builder::new()
            .name("publish".into())
            .spawn(move || shared.publish(&jobs, writer, &masking, &lines))?;
        thread::Builder::new().name("stdout".into()).spawn(move || print(&printing))?;
        Ok(reporter)
    }

    pub fn report(&self, finding: Finding) {
        let mut folder = self.folder.lock();
        let was_idle = folder.is_empty();
        let job = match folder.add(finding, Instant::now()) {
            Some(first) => Job::First(Box::new(first)),
            None if was_idle => Job::Wake,
            None => return,
        };
        drop(folder);
        if self.queue.try_send(job).is_err() {
            METRICS.lose(Stage::Publish, 1);
        }
    }

    /// Shows each incident to `take` as well, which must not wait. There can be only one.
    pub fn copy_to(&self, take: impl Fn(&Incident) + Send + Sync + 'static) {
        let _ = self.copy.set(Box::new(take));
    }

    pub fn announce(&self, incident: Incident) {
        if self.queue.try_send(Job::Whole(Box::new(incident))).is_err() {
            METRICS.lose(Stage::Publish, 1);
        }
    }

    /// Stores and prints all that waits. False if the disk refuses it, or that has not ended by `deadline`.
    pub fn flush(&self, deadline: Instant) -> bool {
        let (done, flushed) = bounded(1);
        self.queue.send_deadline(Job::Flush(done), deadline).is_ok()
            && flushed.recv_deadline(deadline) == Ok(true)
    }

    /// An incident is stored before it is printed, so whoever has seen a line can ask for it.
    fn publish(
        &self,
        jobs: &Receiver<Job>,
        mut writer: Writer,
        masking: &Masking,
        lines: &Sender<Line>,
    ) {
        let mut tick = Instant::now();
        loop {
            let wake =
                if self.folder.lock().is_empty() { writer.due } else { tick.min(writer.due) };
            let mut batch = Vec::new();
            let mut flushes = Vec::new();
            for job in jobs.recv_deadline(wake).into_iter().chain(jobs.try_iter()).take(BATCH) {
                match job {
                    Job::First(folded) => batch.push(Incident::new(*folded, masking)),
                    Job::Whole(incident) => batch.push(*incident),
                    Job::Flush(done) => flushes.push(done),
                    Job::Wake => {}
                }
            }
            let now = Instant::now();
            if now >= tick || !flushes.is_empty() {
                tick = now + TICK;
                let due = if flushes.is_empty() {
                    self.folder.lock().due(now)
                } else {
                    self.folder.lock().drain()
                };
                batch.extend(due.into_iter().map(|folded| Incident::new(folded, masking)));
            }
            batch.iter().for_each(count);
            if let Some(take) = self.copy.get() {
                batch.iter().for_each(take);
            }
            let tries_again = !flushes.is_empty() && !writer.has_stored_all();
            if tries_again || !batch.is_empty() {
                for line in writer.add(batch) {
                    if lines.try_send(Line::Text(line)).is_err() {
                        METRICS.lose(Stage::Stdout, 1);
                    }
                }
            }
            for done in flushes {
                let _ = lines.try_send(Line::Flush(done, writer.has_stored_all()));
            }
            if now >= writer.due {
                writer.clean_up();
            }
        }
    }
}

fn count(incident: &Incident) {
    if let Some(operation) = &incident.operation {
        let Incident { action, group, rule_id, count, .. } = incident;
        METRICS.incidents.with_label_values(&[action, operation]).inc_by(*count);
        METRICS.count_under_rule(group, rule_id, action, *count);
    }
}

fn print(lines: &Receiver<Line>) {
    for line in lines {
        match line {
            Line::Text(text) => {
                METRICS.lose(Stage::Stdout, io::stdout().write_all(text.as_bytes()).is_err().into())
            }
            Line::Flush(done, is_stored) => _ = done.send(is_stored),
        }
    }
}
