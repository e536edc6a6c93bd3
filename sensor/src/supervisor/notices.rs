//! Keeps each fault until a deciding process has stored it as an incident.

use super::{protocol::Notice, worker::Worker};

const MAX_NOTICES: usize = 32;

struct Pending {
    notice: Notice,
    /// The pid of the last process that it was sent to.
    sent_to: Option<u32>,
}

#[derive(Default)]
pub struct Notices(Vec<Pending>);

impl Notices {
    pub fn add(&mut self, name: &str, message: &str, reason: String) {
        tracing::error!(reason, "{message}");
        if self.0.len() < MAX_NOTICES {
            let notice = Notice {
                name: format!("Sensor.{name}"),
                message: message.to_owned(),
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
