//! The stored incidents: their one writer, and how readers learn that there are more.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::Result;
use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;
use sensor_store::{Archive, Incidents, Retention, Row};
use tokio::sync::watch;

use super::{Incident, Node};
use crate::reporting::{
    health::{self, Feature},
    metrics::{METRICS, Stage},
};

/// How many incidents wait in memory while the disk takes none.
const MAX_UNSTORED: usize = 1024;
const RETRY: Duration = Duration::from_secs(1);
const EXPIRY: Duration = Duration::from_secs(60);

/// A sink's place in the log.
pub struct Cursor {
    pub name: String,
    pub delivered: AtomicU64,
    /// How many before that were refused, and are still to be delivered.
    pub set_aside: AtomicU64,
    wakeup: Sender<()>,
}

pub struct Log {
    pub archive: Archive,
    /// The `seq` of the newest that is stored.
    pub newest: watch::Sender<u64>,
    cursors: Mutex<Vec<Arc<Cursor>>>,
}

impl Log {
    pub fn new(archive: Archive) -> Result<Arc<Self>> {
        let newest = watch::Sender::new(archive.connect()?.last()?);
        Ok(Arc::new(Self { archive, newest, cursors: Mutex::default() }))
    }

    /// The receiver gets a message whenever more is stored.
    pub fn follow(&self, name: String, delivered: u64) -> (Arc<Cursor>, Receiver<()>) {
        let (wakeup, wakeups) = bounded(1);
        let cursor =
            Arc::new(Cursor { name, delivered: delivered.into(), set_aside: 0.into(), wakeup });
        self.cursors.lock().push(Arc::clone(&cursor));
        (cursor, wakeups)
    }

    /// Each sink's name, and how far it is behind.
    pub fn backlogs(&self) -> Vec<(String, u64)> {
        let newest = *self.newest.borrow();
        let behind = |cursor: &Cursor| {
            newest.saturating_sub(cursor.delivered.load(Relaxed)) + cursor.set_aside.load(Relaxed)
        };
        self.cursors.lock().iter().map(|cursor| (cursor.name.clone(), behind(cursor))).collect()
    }
}

pub(super) struct Writer {
    log: Arc<Log>,
    incidents: Incidents,
    retention: Retention,
    node: Node,
    seq: u64,
    unstored: VecDeque<Row>,
    /// When to [`clean_up`](Self::clean_up) next.
    pub due: Instant,
}

impl Writer {
    pub fn new(log: Arc<Log>, retention: Retention, node: Node) -> Result<Self> {
        let incidents = log.archive.connect()?;
        let seq = *log.newest.borrow();
        Ok(Self {
            log,
            incidents,
            retention,
            node,
            seq,
            unstored: VecDeque::new(),
            due: Instant::now(),
        })
    }

    /// Numbers and stores incidents, and gives each as a line, whether the disk took it or not.
    pub fn add(&mut self, batch: Vec<Incident>) -> Vec<String> {
        let appending = self.incidents.append();
        self.seq = self.seq.max(appending.as_ref().map_or(0, |appending| appending.last));
        let mut lines = Vec::new();
        for incident in batch {
            self.seq += 1;
            let incident = incident.numbered(self.seq, &self.node);
            let line = sensor_text::text::json_line(&incident);
            self.unstored.push_back(Row {
                seq: self.seq,
                at: incident.reported_timestamp,
                workload: incident.workload_id.unwrap_or_default(),
                body: line.trim_end().to_owned(),
            });
            lines.push(line);
        }
        let stored = appending.and_then(|appending| appending.commit(&self.unstored));
        if stored.is_ok() {
            self.unstored = VecDeque::new();
            self.log.newest.send_replace(self.seq);
            for cursor in self.log.cursors.lock().iter() {
                let _ = cursor.wakeup.try_send(());
            }
        } else {
            let excess = self.unstored.len().saturating_sub(MAX_UNSTORED);
            METRICS.lose(Stage::Store, self.unstored.drain(..excess).count() as u64);
        }
        let trimmed = stored.and_then(|()| self.incidents.trim(self.retention));
        self.note(trimmed);
        lines
    }

    pub fn has_stored_all(&self) -> bool {
        self.unstored.is_empty()
    }

    /// Deletes what is too old, and stores what the disk did not take before.
    pub fn clean_up(&mut self) {
        self.due = Instant::now() + EXPIRY.min(self.retention.age.max(RETRY));
        self.note(self.incidents.expire(self.retention, jiff::Timestamp::now().as_second()));
        self.add(Vec::new());
    }

    fn note(&mut self, deleted: Result<Vec<u64>>) {
        match deleted {
            Ok(deleted) => {
                let cursors = self.log.cursors.lock();
                let slowest = cursors.iter().map(|cursor| cursor.delivered.load(Relaxed)).min();
                let undelivered = deleted.iter().filter(|seq| **seq > slowest.unwrap_or(u64::MAX));
                METRICS.lose(Stage::Sink, undelivered.count() as u64);
                drop(cursors);
                if self.has_stored_all() {
                    health::recover(Feature::Store, "incidents");
                }
            }
            Err(error) => {
                health::degrade(
                    Feature::Store,
                    "incidents",
                    format!("cannot store incidents: {error:#}"),
                );
                self.due = self.due.min(Instant::now() + RETRY);
            }
        }
    }
}
