//! Decides what one sink is sent next: new incidents, those that it has refused, or alerts that still fire.

#![forbid(clippy::disallowed_methods)]

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant, UNIX_EPOCH},
};

use anyhow::Result;
use sensor_backoff::Backoff;
use sensor_kernel::clock::Moment;
use sensor_store::{Incidents, Progress, Repeat};

use super::{
    Address,
    delivery::{Postponed, Record, Refused, Sink},
    firing::Firing,
    set_aside::SetAside,
};
use crate::reporting::{
    incident::Cursor,
    metrics::{METRICS, Stage},
};

/// How many stored incidents are compared with the filters at a time.
const FILTERED_AT_ONCE: usize = 256;
const BACKOFF: Backoff = Backoff::doubling(Duration::from_millis(250), Duration::from_secs(30));
/// The longest pause that a receiver may ask for.
const LONGEST_POSTPONEMENT: Duration = Duration::from_secs(3600);

/// An incident's `seq` and JSON.
type Row = (u64, String);

#[derive(Debug, PartialEq)]
pub enum Step {
    /// So many incidents have arrived for the first time.
    Delivered(usize),
    /// There may be more to do at once.
    Continued,
    /// There is nothing to do until more is stored, or until this time.
    Idle(Option<Instant>),
}

pub struct Forwarder {
    sink: Box<dyn Sink>,
    address: Address,
    incidents: Incidents,
    progress: Progress,
    pub cursor: Arc<Cursor>,
    set_aside: SetAside,
    firing: Firing,
    backoff: Backoff,
    /// The last `seq` of a batch that was refused, up to which incidents go singly.
    suspect: u64,
    /// The incidents after the cursor that were each refused, with none taken after them yet.
    refused: Vec<u64>,
    /// The stored position stays behind from now on, as incidents that were set aside could not be stored.
    must_stay_behind: bool,
    /// Why an incident was last refused.
    refusal: String,
    /// The last step was for one that is set aside, so this one is not.
    has_offered_again: bool,
    /// How often the first of `refused` was refused again.
    repeated_refusals: usize,
    /// Why the last round of alerts has failed.
    renewal_failure: Option<String>,
}

/// A time as it is stored for after a restart.
fn seconds_since_epoch(time: Moment) -> u64 {
    time.wall.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

impl Forwarder {
    pub fn new(
        sink: Box<dyn Sink>,
        address: Address,
        incidents: Incidents,
        progress: Progress,
        cursor: Arc<Cursor>,
        now: Moment,
    ) -> Result<Self> {
        let mut set_aside = SetAside::new(address.give_up_after);
        for (seq, since) in progress.repeats(Repeat::Refused)? {
            set_aside.add(
                seq,
                Duration::from_secs(seconds_since_epoch(now).saturating_sub(since)),
                now.instant,
            );
        }
        cursor.set_aside.store(set_aside.len() as u64, Relaxed);
        Ok(Self {
            firing: Firing::new(progress.repeats(Repeat::Firing)?, address.fire_for, now.instant),
            backoff: BACKOFF,
            set_aside,
            sink,
            address,
            incidents,
            progress,
            cursor,
            suspect: 0,
            refused: Vec::new(),
            must_stay_behind: false,
            refusal: String::new(),
            has_offered_again: false,
            repeated_refusals: 0,
            renewal_failure: None,
        })
    }

    /// Why it has refused several incidents in a row, if it has. It may take long to try all that wait.
    pub fn refuses_all(&self) -> Option<&str> {
        (self.refused.len() > 1).then_some(&self.refusal)
    }

    /// What is wrong, although the receiver takes incidents.
    pub fn complaint(&self) -> Option<String> {
        let count = self.set_aside.len();
        let refused = || {
            format!(
                "the incidents that it has refused ({count}) will be offered again: {}",
                self.refusal
            )
        };
        let unrenewed = |cause| format!("the alerts that fire cannot be sent again: {cause}");
        (count > 0).then(refused).or_else(|| self.renewal_failure.as_ref().map(unrenewed))
    }

    /// How long to wait after a step that has failed.
    pub fn pause_after(&mut self, error: &anyhow::Error) -> Duration {
        let asked = error.downcast_ref().map_or(Duration::ZERO, |it: &Postponed| it.pause);
        self.backoff.next_pause_of_at_least(asked.min(LONGEST_POSTPONEMENT))
    }

    pub fn step(&mut self, now: Moment) -> Result<Step> {
        let step = self.take_turn(now)?;
        if step != Step::Continued {
            self.backoff.reset();
        }
        Ok(step)
    }

    /// New incidents take turns with the others, however many of those are due.
    fn take_turn(&mut self, now: Moment) -> Result<Step> {
        let is_turn_of_new = std::mem::take(&mut self.has_offered_again);
        if let Some((_, seq)) = self.set_aside.next().filter(|(due, _)| *due <= now.instant) {
            let is_first_offer = self.set_aside.is_first_offer(seq);
            if is_first_offer || !is_turn_of_new {
                self.has_offered_again = true;
                return self.offer_again(seq, now);
            }
        }
        if self.firing.due().is_some_and(|due| due <= now.instant) {
            let outcome = self.renew_alerts(now);
            self.firing.end_round(now.instant);
            self.renewal_failure = outcome.as_ref().err().map(|error| format!("{error:#}"));
            outcome?;
        }
        self.deliver_next(now)
    }

    fn send(
        &mut self,
        rows: impl IntoIterator<Item = (String, Duration)>,
        now: Moment,
    ) -> Result<()> {
        let record = |(body, fires_for)| Record::new(body, self.address.format, fires_for);
        let records = rows.into_iter().map(record).collect::<Result<Vec<_>>>()?;
        if let Err(error) = self.sink.deliver(&records) {
            if error.is::<Refused>() {
                self.refusal = format!("{error:#}");
            }
            return Err(error);
        }
        self.set_aside.note_taken(now.instant);
        Ok(())
    }

    fn send_new(&mut self, rows: Vec<Row>, now: Moment) -> Result<()> {
        let fires_for = self.address.fire_for;
        let alerts = Vec::from_iter(rows.iter().map(|(seq, _)| (*seq, fires_for)));
        self.send(rows.into_iter().map(|(_, body)| (body, fires_for)), now)?;
        if !fires_for.is_zero() {
            self.note_firing(&alerts, now);
        }
        Ok(())
    }

    fn note_firing(&mut self, alerts: &[(u64, Duration)], now: Moment) {
        let changes = self.firing.note(alerts, now.instant);
        // If the disk does not take this, it matters only after a restart.
        let _ = self.progress.set_repeats(Repeat::Firing, changes);
    }

    /// The next few after `seq` that pass the filters, and the last `seq` that was looked at.
    fn after(&self, seq: u64, limit: usize) -> Result<(Vec<Row>, u64)> {
        let filters = &self.address.filters;
        let passes = |body: &str| {
            filters.is_empty()
                || serde_json::from_str(body)
                    .is_ok_and(|it| filters.iter().all(|filter| filter.matches(&it)))
        };
        let mut rows = Vec::new();
        let mut last = seq;
        while rows.is_empty() {
            let page = self
                .incidents
                .after(last, if filters.is_empty() { limit } else { FILTERED_AT_ONCE })?;
            if page.is_empty() {
                break;
            }
            for (seq, body) in page {
                if rows.len() == limit {
                    break;
                }
                last = seq;
                rows.extend(passes(&body).then_some((seq, body)));
            }
        }
        Ok((rows, last))
    }

    /// Moves the cursor to `last`, and sets aside what was refused before it.
    fn advance(&mut self, last: u64, now: Moment) {
        let passed = Vec::from_iter(self.refused.extract_if(.., |seq| *seq <= last));
        if !passed.is_empty() {
            passed.iter().for_each(|seq| self.set_aside.add(*seq, Duration::ZERO, now.instant));
            let refused = passed.iter().map(|seq| (*seq, Some(seconds_since_epoch(now))));
            self.must_stay_behind |= self.progress.set_repeats(Repeat::Refused, refused).is_err();
        }
        self.cursor.set_aside.store(self.set_aside.len() as u64, Relaxed);
        self.cursor.delivered.store(last, Relaxed);
        self.must_stay_behind &= self.set_aside.len() > 0;
        if !self.must_stay_behind {
            // If the disk does not take this, these are only sent again after a restart.
            let _ = self.progress.set_delivered(last);
        }
    }

    /// After a refusal it tries later incidents, to tell a bad incident from a receiver that refuses all.
    fn deliver_next(&mut self, now: Moment) -> Result<Step> {
        let delivered = self.cursor.delivered.load(Relaxed);
        let ahead = self.refused.last().map(|seq| self.after(*seq, 1)).transpose()?;
        let ahead = ahead.filter(|(rows, _)| !rows.is_empty());
        let is_ahead = ahead.is_some();
        let goes_singly = !self.refused.is_empty() || delivered < self.suspect;
        let (rows, last) = match ahead {
            Some(ahead) => ahead,
            None => self.after(delivered, if goes_singly { 1 } else { self.sink.batch() })?,
        };
        let Some(&(first, _)) = rows.first() else {
            // What was refused has been deleted from the store, and was counted as lost then.
            self.refused.clear();
            if last > delivered {
                self.advance(last, now);
            }
            let times = [self.set_aside.next().map(|(due, _)| due), self.firing.due()];
            return Ok(Step::Idle(times.into_iter().flatten().min()));
        };
        let count = rows.len();
        match self.send_new(rows, now) {
            Ok(()) => {
                if !is_ahead {
                    self.refused.clear();
                }
                self.advance(last, now);
                Ok(Step::Delivered(count))
            }
            Err(error) if !error.is::<Refused>() => Err(error),
            Err(_) if count > 1 => {
                self.suspect = last;
                Ok(Step::Continued)
            }
            Err(_) if is_ahead || self.refused.is_empty() => {
                self.refused.push(first);
                Ok(Step::Continued)
            }
            Err(error) => self.try_another_refused(now).ok_or(error),
        }
    }

    /// The first may be refused for good, and those after it only for a while. They are tried in turn.
    fn try_another_refused(&mut self, now: Moment) -> Option<Step> {
        self.repeated_refusals += 1;
        let (_, others) = self.refused.split_first()?;
        let seq = *others.get(self.repeated_refusals.checked_rem(others.len())?)?;
        let body = self.incidents.get(seq).ok()??;
        self.send_new(vec![(seq, body)], now).ok()?;
        self.refused.retain(|other| *other < seq);
        self.advance(seq, now);
        Some(Step::Delivered(1))
    }

    fn offer_again(&mut self, seq: u64, now: Moment) -> Result<Step> {
        let outcome = self.incidents.get(seq)?.map(|body| self.send_new(vec![(seq, body)], now));
        let step = match outcome {
            Some(Ok(())) => Step::Delivered(1),
            Some(Err(error)) if !error.is::<Refused>() => return Err(error),
            Some(Err(_)) if !self.set_aside.note_refused(seq, now.instant) => {
                return Ok(Step::Continued);
            }
            _ => {
                tracing::warn!(
                    sink = self.cursor.name,
                    seq,
                    "gave up an incident: {}",
                    self.refusal
                );
                METRICS.lose(Stage::Sink, 1);
                Step::Continued
            }
        };
        self.set_aside.remove(seq);
        // If the disk does not take this, it is only sent again after a restart.
        let _ = self.progress.set_repeats(Repeat::Refused, [(seq, None)]);
        self.cursor.set_aside.store(self.set_aside.len() as u64, Relaxed);
        Ok(step)
    }

    /// The alerts' time passes only if all of them are taken.
    fn renew_alerts(&mut self, now: Moment) -> Result<()> {
        let mut round = self.firing.round();
        for alerts in round.chunks_mut(self.sink.batch()) {
            let mut rows = Vec::new();
            for (seq, left) in alerts {
                match self.incidents.get(*seq)? {
                    Some(body) => rows.push((body, *left)),
                    None => *left = Duration::ZERO,
                }
            }
            if !rows.is_empty() {
                self.send(rows, now)?;
            }
        }
        self.note_firing(&round, now);
        Ok(())
    }
}
