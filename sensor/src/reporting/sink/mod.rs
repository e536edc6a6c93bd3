//! Delivers the stored incidents to syslog, webhooks and Alertmanager, each at least once.
//!
//! A sink has a thread of its own, which reads from the store and notes how far it has got. Nothing
//! waits for it.

mod address;
mod alert;
mod alertmanager;
mod chat;
mod delivery;
mod firing;
mod forwarder;
mod http;
mod ocsf;
mod resets;
mod set_aside;
mod syslog;
mod syslog_stream;
#[cfg(test)]
mod tests;

use std::thread;

use anyhow::{Context as _, Result};
use crossbeam_channel::Receiver;
use sensor_kernel::clock::Moment;
use sensor_text::text;

pub use self::address::{Address, Kind};
use self::{
    delivery::{Record, Sink},
    forwarder::{Forwarder, Step},
};
use crate::reporting::{
    health::{self, Feature},
    incident::{Incident, Log},
    metrics::METRICS,
};

/// Fails for a file that the sink needs and cannot read, and not for a sink that is down.
fn open(address: &Address) -> Result<Box<dyn Sink>> {
    Ok(match address.kind {
        Kind::Syslog => Box::new(syslog::Syslog::new(address)?),
        Kind::Webhook => Box::new(http::Endpoint::new(address, "")?),
        Kind::Alertmanager => Box::new(alertmanager::Alertmanager::new(address)?),
    })
}

/// The receiver gets a message whenever more is stored.
fn follow(
    sink: Box<dyn Sink>,
    address: Address,
    id: &str,
    name: String,
    log: &Log,
    now: Moment,
) -> Result<(Forwarder, Receiver<()>)> {
    let progress = log.archive.progress(id)?;
    let (cursor, wakeups) = log.follow(name, progress.delivered()?);
    Ok((Forwarder::new(sink, address, log.archive.connect()?, progress, cursor, now)?, wakeups))
}

/// Tells a label from those that have come before it.
fn distinct(label: String, earlier: &mut Vec<String>) -> String {
    earlier.push(label.clone());
    match earlier.iter().filter(|it| **it == label).count() {
        1 => label,
        number => format!("{label} ({number})"),
    }
}

pub fn start(addresses: Vec<Address>, log: &Log) -> Result<()> {
    let mut names = Vec::new();
    let mut ids = Vec::new();
    for address in addresses {
        let name = distinct(address.name(), &mut names);
        let id = distinct(address.id(), &mut ids);
        let sink = open(&address).with_context(|| name.clone())?;
        let (forwarder, wakeups) = follow(sink, address, &id, name, log, Moment::now())?;
        thread::Builder::new().name("sink".into()).spawn(move || serve(forwarder, &wakeups))?;
    }
    Ok(())
}

fn serve(mut forwarder: Forwarder, wakeups: &Receiver<()>) {
    let name = forwarder.cursor.name.clone();
    let delivered = METRICS.sink_deliveries.with_label_values(&[&name]);
    let failures = METRICS.sink_failures.with_label_values(&[&name]);
    loop {
        let step = match forwarder.step(Moment::now()) {
            Ok(Step::Continued) => {
                if let Some(cause) = forwarder.refuses_all() {
                    failures.inc();
                    let reason = format!("cannot deliver, and will try again: {cause}");
                    health::degrade(Feature::Sink, &name, reason);
                }
                continue;
            }
            Ok(step) => step,
            Err(error) => {
                failures.inc();
                let reason = format!("cannot deliver, and will try again: {error:#}");
                health::degrade(Feature::Sink, &name, reason);
                thread::sleep(forwarder.pause_after(&error));
                continue;
            }
        };
        health::set(Feature::Sink, &name, forwarder.complaint().as_deref());
        match step {
            Step::Delivered(count) => delivered.inc_by(count as u64),
            Step::Idle(Some(until)) => wakeups.recv_deadline(until).unwrap_or_default(),
            _ => wakeups.recv().unwrap_or_default(),
        }
    }
}

/// Sends one message that says that it is a test, whatever the sink's filters are. Gives what is known
/// of its arrival.
pub fn send_test(address: &Address, incident: &Incident) -> Result<String> {
    let body = text::json_line(incident).trim_end().to_owned();
    let record = Record::new(body, address.format, address.fire_for)?;
    let mut sink = open(address)?;
    sink.deliver(&[record])?;
    Ok(match sink.doubt() {
        Some(doubt) => format!("a test message was sent, but {doubt}"),
        None => "a test message was delivered".to_owned(),
    })
}
