//! Delivers the stored incidents to syslog, webhooks and Alertmanager, each at least once.
//!
//! A sink has a thread of its own, which reads from the store and notes how far it has got. Nothing
//! waits for it.

mod address;
mod alertmanager;
mod delivery;
mod http;
mod ocsf;
mod syslog;

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    thread,
    time::Duration,
};

use anyhow::{Context as _, Result};
use crossbeam_channel::Receiver;

pub use self::address::{Address, Kind};
use self::{
    address::Format,
    delivery::{Record, Refused, Sink},
};
use crate::{
    health::{self, Feature},
    incident::{Cursor, Log},
    metrics::{METRICS, Stage},
    store::Incidents,
};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

struct SinkThread {
    sink: Box<dyn Sink>,
    address: Address,
    incidents: Incidents,
    cursor: Arc<Cursor>,
    /// The last `seq` of a batch that was refused, up to which records go singly.
    suspect: u64,
    /// The last of a run of records that were each refused.
    refused: u64,
    /// One that was taken after those.
    proven: u64,
}

/// Fails for a file that a sink needs and cannot read, and not for a sink that is down.
pub fn start(addresses: Vec<Address>, log: &Log) -> Result<()> {
    for address in addresses {
        let mut name = address.name();
        let twins = log.backlogs().iter().filter(|(known, _)| known.starts_with(&name)).count();
        if twins > 0 {
            name = format!("{name} ({})", twins + 1);
        }
        let sink: Result<Box<dyn Sink>> = match address.kind {
            Kind::Syslog => syslog::Syslog::new(&address).map(|sink| Box::new(sink) as _),
            Kind::Webhook => http::Endpoint::new(&address, "").map(|sink| Box::new(sink) as _),
            Kind::Alertmanager => {
                alertmanager::Alertmanager::new(&address).map(|sink| Box::new(sink) as _)
            }
        };
        let sink = sink.with_context(|| name.clone())?;
        let incidents = log.archive.connect()?;
        let (cursor, wakeups) = log.follow(name, incidents.delivered(&address.id())?);
        let sink_thread =
            SinkThread { sink, address, incidents, cursor, suspect: 0, refused: 0, proven: 0 };
        thread::Builder::new().name("sink".into()).spawn(move || sink_thread.serve(&wakeups))?;
    }
    Ok(())
}

impl SinkThread {
    fn serve(mut self, wakeups: &Receiver<()>) {
        let name = self.cursor.name.clone();
        let delivered = METRICS.sink_deliveries.with_label_values(&[&name]);
        let failures = METRICS.sink_failures.with_label_values(&[&name]);
        let mut pause = FIRST_PAUSE;
        loop {
            match self.deliver_next() {
                Ok(None) => wakeups.recv().unwrap_or_default(),
                Ok(Some(0)) => {}
                Ok(Some(count)) => {
                    delivered.inc_by(count as u64);
                    health::recover(Feature::Sink, &name);
                    pause = FIRST_PAUSE;
                }
                Err(error) => {
                    failures.inc();
                    health::degrade(
                        Feature::Sink,
                        &name,
                        format!("cannot deliver, and will try again: {error:#}"),
                    );
                    thread::sleep(pause);
                    pause = LONGEST_PAUSE.min(2 * pause);
                }
            }
        }
    }

    /// Gives how many were delivered, or `None` if there is nothing to send.
    ///
    /// A receiver may refuse one record for ever, for its size or its words, and a container chooses
    /// both. It may also refuse all, for a while. So a refused record is given up only if it is
    /// refused again between two times that a later one is taken.
    fn deliver_next(&mut self) -> Result<Option<usize>> {
        let delivered = self.cursor.delivered.load(Relaxed);
        let doubt = delivered < self.refused.max(self.proven);
        let ahead = self.incidents.after(self.refused, 1)?;
        let is_probe = delivered < self.refused && self.proven < self.refused && !ahead.is_empty();
        let rows = if is_probe {
            ahead
        } else {
            self.incidents.after(
                delivered,
                if doubt || delivered < self.suspect { 1 } else { self.sink.batch() },
            )?
        };
        let Some(&(last, _)) = rows.last() else { return Ok(None) };
        let count = rows.len();
        let taken = match self.send(rows) {
            Ok(()) if is_probe => {
                self.proven = last;
                return Ok(Some(0));
            }
            Ok(()) => {
                self.refused = 0;
                count
            }
            Err(error) if !error.is::<Refused>() => return Err(error),
            Err(error) if last < self.proven => {
                let witness = self.incidents.after(self.proven - 1, 1)?;
                self.send(witness).inspect_err(|_| self.proven = 0)?;
                tracing::warn!(
                    sink = self.cursor.name,
                    seq = last,
                    "gave up an incident: {error:#}"
                );
                METRICS.lose(Stage::Sink, 1);
                0
            }
            Err(_) if count > 1 => {
                self.suspect = last;
                return Ok(Some(0));
            }
            Err(error) => {
                self.refused = self.refused.max(last);
                return if is_probe { Ok(Some(0)) } else { Err(error) };
            }
        };
        self.cursor.delivered.store(last, Relaxed);
        // If the disk does not take this, these are only sent again after a restart.
        let _ = self.incidents.set_delivered(&self.address.id(), last);
        Ok(Some(taken))
    }

    fn send(&mut self, rows: Vec<(u64, String)>) -> Result<()> {
        let record = |(_, body): (u64, String)| {
            let incident =
                serde_json::from_str(&body).map_err(|error| Refused(error.to_string()))?;
            let json = match self.address.format {
                Format::Native => body,
                Format::Ocsf => {
                    crate::text::json_line(&ocsf::event(&incident)).trim_end().to_owned()
                }
            };
            Ok(Record { incident, json })
        };
        let records = rows.into_iter().map(record).collect::<Result<Vec<_>>>()?;
        self.sink.deliver(&records)
    }
}
