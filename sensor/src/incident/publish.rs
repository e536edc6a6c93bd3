//! Carries findings to the log and to standard output, and never makes the finder wait for either.

use std::{
    io::{self, Write as _},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use parking_lot::Mutex;

use super::{
    Finding, Incident, Log, Node,
    fold::{Folded, Folder},
};
use crate::metrics::{METRICS, Stage};

const QUEUE: usize = 8192;
/// How often folded repeats are looked at, while there are any.
const TICK: Duration = Duration::from_millis(200);

enum Job<T> {
    Item(T),
    /// Answered once all before it is out.
    Flush(Sender<()>),
    /// An incident that is about no file, and is never folded.
    Whole(Box<Incident>),
    /// Look at the folder.
    Wake,
}

pub struct Reporter {
    folder: Mutex<Folder>,
    queue: Sender<Job<Box<Folded>>>,
    pub log: Log,
}

impl Reporter {
    pub fn start(node: Node) -> io::Result<Arc<Self>> {
        let ((queue, findings), (lines, printing)) = (bounded(QUEUE), bounded(QUEUE));
        let reporter = Arc::new(Self { folder: Mutex::default(), queue, log: Log::default() });
        let shared = Arc::clone(&reporter);
        thread::Builder::new()
            .name("publish".into())
            .spawn(move || shared.publish(&findings, &lines, &node))?;
        thread::Builder::new().name("stdout".into()).spawn(move || print(&printing))?;
        Ok(reporter)
    }

    pub fn report(&self, finding: Finding) {
        let mut folder = self.folder.lock();
        let was_idle = folder.is_empty();
        let job = match folder.add(finding, Instant::now()) {
            Some(first) => Job::Item(Box::new(first)),
            None if was_idle => Job::Wake,
            None => return,
        };
        drop(folder);
        if self.queue.try_send(job).is_err() {
            METRICS.lose(Stage::Publish, 1);
        }
    }

    pub fn announce(&self, incident: Incident) {
        if self.queue.try_send(Job::Whole(Box::new(incident))).is_err() {
            METRICS.lose(Stage::Publish, 1);
        }
    }

    /// Sends out all that waits, and gives up at `deadline`.
    pub fn flush(&self, deadline: Instant) {
        let (done, flushed) = bounded(1);
        if self.queue.send_deadline(Job::Flush(done), deadline).is_ok() {
            let _ = flushed.recv_deadline(deadline);
        }
    }

    fn publish(
        &self,
        findings: &Receiver<Job<Box<Folded>>>,
        lines: &Sender<Job<Arc<Incident>>>,
        node: &Node,
    ) {
        let mut seq = 0;
        let mut emit = |incident: Incident| {
            seq += 1;
            let incident = Arc::new(incident.stamped(seq, node));
            if let Some(operation) = &incident.operation {
                METRICS
                    .incidents
                    .with_label_values(&[&incident.action, operation])
                    .inc_by(incident.count);
            }
            self.log.add(Arc::clone(&incident));
            if lines.try_send(Job::Item(incident)).is_err() {
                METRICS.lose(Stage::Stdout, 1);
            }
        };
        let mut tick = Instant::now();
        loop {
            let idle = self.folder.lock().is_empty();
            let job = if idle {
                findings.recv().map_err(Into::into)
            } else {
                findings.recv_deadline(tick)
            };
            match job {
                Ok(Job::Item(folded)) => emit(Incident::new(*folded)),
                Ok(Job::Whole(incident)) => emit(*incident),
                Ok(Job::Flush(done)) => {
                    let waiting = self.folder.lock().drain();
                    waiting.into_iter().map(Incident::new).for_each(&mut emit);
                    let _ = lines.try_send(Job::Flush(done));
                }
                Ok(Job::Wake) | Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            let now = Instant::now();
            if now >= tick {
                tick = now + TICK;
                let due = self.folder.lock().due(now);
                due.into_iter().map(Incident::new).for_each(&mut emit);
            }
        }
    }
}

fn print(lines: &Receiver<Job<Arc<Incident>>>) {
    for job in lines {
        match job {
            Job::Item(incident) => {
                let line = crate::text::json_line(&*incident);
                if io::stdout().write_all(line.as_bytes()).is_err() {
                    METRICS.lose(Stage::Stdout, 1);
                }
            }
            Job::Flush(done) => drop(done),
            Job::Whole(_) | Job::Wake => {}
        }
    }
}
