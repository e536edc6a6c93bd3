//! What the supervisor and the deciding process tell each other, as JSON.
//!
//! After an upgrade an old supervisor runs a new sensor. So no message here may ever change, and
//! each side ignores those that it does not know.

use std::{
    io,
    os::fd::{BorrowedFd, OwnedFd},
    time::Duration,
};

use sensor_kernel::{channel::Channel, fanotify::Rank};
use serde::{Deserialize, Serialize};

/// Set in the deciding process, whose standard input is then the channel. It counts those that were
/// ready before.
pub const SUPERVISED: &str = "FANWARD_SUPERVISED";

/// How often the deciding process sends a heartbeat.
pub const HEARTBEAT: Duration = Duration::from_millis(500);

/// The name of a descriptor that the supervisor keeps open for later deciding processes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct DescriptorName(pub String);

/// What a group is for.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Duty {
    /// Opens wait for it.
    Gate,
    /// The starts of containers wait for it.
    #[serde(rename = "hold")]
    StartBarrier,
    /// It only notifies, so nothing waits for it.
    #[serde(rename = "notes")]
    Notifications,
}

/// A fault, which the next deciding process makes an incident of.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Notice {
    pub name: String,
    pub message: String,
    pub reason: String,
    /// In RFC 3339.
    pub at: String,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message {
    /// With a descriptor, which each later deciding process is given in the same message.
    Keep(DescriptorName),
    /// With a group of marks. The deciding process sends its own groups, and the
    /// supervisor sends those that a crashed process has left.
    Group(Duty, Rank),
    /// From the supervisor.
    Notice(Notice),
    /// From the supervisor: the previous deciding process is still running.
    Upgrade,
    /// This and the rest are from the deciding process. It has stored this notice as an incident.
    Stored(Notice),
    /// All the threads whose liveness it checks are making progress.
    #[serde(rename = "beat")]
    Heartbeat,
    /// The thread of this name is not.
    Stuck(String),
    /// It has started, and takes signals.
    Running,
    /// The containers that it found are armed, and the opens in the groups that it was given are decided.
    Ready,
    /// It was asked to stop, and has sent out its last incidents.
    Leaving,
}

impl Message {
    pub fn send(&self, channel: &Channel, fd: Option<BorrowedFd<'_>>) -> io::Result<()> {
        channel.send(&serde_json::to_vec(self)?, fd)
    }

    /// `None` once the other end is closed.
    pub fn receive(socket: BorrowedFd<'_>) -> io::Result<Option<(Self, Option<OwnedFd>)>> {
        while let Some((bytes, fd)) = Channel::receive(socket)? {
            if let Ok(message) = serde_json::from_slice(&bytes) {
                return Ok(Some((message, fd)));
            }
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd as _;

    use super::*;

    #[test]
    fn the_messages_keep_their_form_and_unknown_ones_are_ignored() {
        let (one, other) = Channel::pair().unwrap();
        let notice = r#"{"notice":{"name":"n","message":"m","reason":"r","at":"a"}}"#;
        let groups =
            [r#"{"group":["gate",3]}"#, r#"{"group":["hold",4]}"#, r#"{"group":["notes",0]}"#];
        let rest = [
            notice,
            &notice.replace("notice", "stored"),
            r#""upgrade""#,
            r#"{"keep":"api"}"#,
            r#""beat""#,
            r#"{"stuck":"gate"}"#,
            r#""running""#,
            r#""ready""#,
            r#""leaving""#,
        ];
        for text in groups.into_iter().chain(rest) {
            [r#"{"later":1}"#, text]
                .iter()
                .for_each(|text| one.send(text.as_bytes(), Some(one.as_fd())).unwrap());
            let (message, fd) = Message::receive(other.as_fd()).unwrap().unwrap();
            assert_eq!(
                (serde_json::to_string(&message).unwrap().as_str(), fd.is_some()),
                (text, true)
            );
        }
    }
}
