//! What becomes of a deciding process that has failed, and of the opens that wait in its groups.

use std::{process::ExitCode, sync::Arc, thread, time::Duration};

use rustix::process::Signal;
use tokio::time::Instant;

use super::{BACK_OFF, Duty, HEARTBEAT, LONGEST_HOLD, Notice, OnCrash, Supervisor, Timer, Worker};
use crate::kernel::fanotify::Group;

const MAX_BACK_OFFS: u32 = 25;
const MAX_NOTICES: usize = 32;

impl Supervisor {
    pub(super) fn end_hold(&mut self) {
        self.timers.remove(&Timer::EndHold);
        let held = std::mem::take(&mut self.held);
        self.release(held);
    }

    /// Each on a thread of its own, as one may hang on a file, and closing one waits for opens in others.
    fn release(&mut self, groups: Vec<(Duty, Arc<Group>)>) {
        self.releases.retain(|release| !release.is_finished());
        for (duty, group) in groups {
            let release =
                move || if duty == Duty::Notes { group.retire() } else { group.release() };
            self.releases.extend(thread::Builder::new().name("release".into()).spawn(release));
        }
    }

    pub(super) fn note(&mut self, name: &str, message: &str, reason: String) {
        tracing::error!(reason, "{message}");
        if self.notices.len() < MAX_NOTICES {
            let (name, message) = (format!("Sensor.{name}"), message.to_owned());
            let at = format!("{:.3}", jiff::Timestamp::now());
            self.notices.push((Notice { name, message, reason, at }, None));
        }
    }

    pub(super) async fn bury(&mut self, mut worker: Worker) {
        let groups = std::mem::take(&mut worker.groups);
        worker.signal(Signal::KILL);
        worker.status(HEARTBEAT).await;
        self.release(groups);
    }

    /// A deciding process has ended by itself, or has stalled for this reason.
    pub(super) async fn fail(&mut self, at: usize, stalled: Option<String>) {
        let mut worker = self.workers.remove(at);
        let (groups, was_ready, pid) =
            (std::mem::take(&mut worker.groups), worker.is_ready, worker.pid());
        let mut denied = 0;
        if stalled.is_none() && self.options.on_crash == OnCrash::Hold && at == 0 && self.may_hold {
            // Those that only notify stay as they are too. Closing one would wait for the held opens,
            // and older kernels let an open pass that meets a mark on its way out.
            self.held.extend(groups);
            // Nothing is known any more of an open that it had in hand.
            let gates = self.held.iter().filter(|(duty, _)| *duty == Duty::Gate);
            denied = gates.map(|(_, group)| group.answer_orphans(false)).sum();
            self.timers.entry(Timer::EndHold).or_insert(Instant::now() + LONGEST_HOLD);
            // An upgrade that was under way has not been given these groups.
            for successor in std::mem::take(&mut self.workers) {
                self.bury(successor).await;
            }
        } else {
            stalled.iter().for_each(|_| worker.signal(Signal::KILL));
            self.release(groups);
            self.end_hold();
        }
        let status =
            worker.status(if stalled.is_some() { Duration::ZERO } else { 2 * HEARTBEAT }).await;
        if !self.has_run {
            stalled
                .iter()
                .for_each(|reason| tracing::error!("the sensor has not started: {reason}"));
            return self.stop(
                status
                    .and_then(|status| status.code())
                    .map_or(ExitCode::FAILURE, |code| (code as u8).into()),
            );
        }
        let ending = status
            .map_or("it has ended".to_owned(), |status| format!("it has ended with {status}"));
        let denied = if denied > 0 {
            format!("; the {denied} opens that it had in hand were denied")
        } else {
            String::new()
        };
        match stalled {
            _ if at > 0 => {
                return tracing::error!(
                    pid,
                    "the upgrade has failed, and the sensor before it stays: {}",
                    stalled.unwrap_or(ending)
                );
            }
            Some(reason) => self.note(
                "Stalled",
                "The sensor stalled and was replaced.",
                format!("process {pid}: {reason}"),
            ),
            None => self.note(
                "Crashed",
                "The sensor crashed and was replaced.",
                format!("process {pid}: {ending}{denied}"),
            ),
        }
        self.failures = if was_ready { 0 } else { MAX_BACK_OFFS.min(self.failures + 1) };
        if self.workers.is_empty() {
            self.set(Timer::Replace, self.failures * BACK_OFF);
        }
    }
}
