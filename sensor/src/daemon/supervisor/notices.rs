//! Keeps each fault until a deciding process has stored it as an incident.

use super::{protocol::Notice, worker::Worker};

const MAX_NOTICES: usize = 32;

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum Fault {
    #[error("The sensor crashed and was replaced.")]
    Crashed,
    #[error("The sensor stalled and was replaced.")]
    Stalled,
    #[error("Opens that waited for the sensor were let through.")]
    HoldEnded,
}

impl Fault {
    fn incident_name(self) -> &'static str {
        match self {
            Self::Crashed => "Sensor.Crashed",
            Self::Stalled => "Sensor.Stalled",
            Self::HoldEnded => "Sensor.HoldEnded",
        }
    }
}

struct Pending {
    notice: Notice,
    /// The pid of the last process that it was sent to.
    sent_to: Option<u32>,
}

#[derive(Default)]
pub struct Notices(Vec<Pending>);

impl Notices {
    pub fn add(&mut self, fault: Fault, reason: String) {
        let message = fault.to_string();
        tracing::error!(reason, "{message}");
        if self.0.len() < MAX_NOTICES {
            let notice = Notice {
                name: fault.incident_name().to_owned(),
                message,
                reason,
                at: format!("{:.3}", jiff::Timestamp::now()),
            };
            self.0.push(Pending { notice, sent_to: None });
        }
    }

    pub fn remove(&mut self, stored: &Notice) {
        self.0.retain(|pending| pending.notice != *stored);
    }

    /// Sends those that this process has not had yet.
    pub fn send_to(&mut self, worker: &Worker) {
        for pending in &mut self.0 {
            if pending.sent_to != Some(worker.pid()) {
                pending.sent_to = worker.tell(&pending.notice).is_ok().then_some(worker.pid());
            }
        }
    }
}
