//! What a failed request to the API server means, and how long to pause after it.

#![forbid(clippy::disallowed_methods)]

use std::time::Duration;

use kube::core::Status;
use sensor_backoff::Backoff;

use crate::sources::control::jitter;

pub const BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(16));
/// The longest pause that the server may ask for.
const LONGEST_POSTPONEMENT: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("the API server answers {}: {}", .0.code, .0.message)]
    Refused(Box<Status>),
    #[error("the API server does not answer")]
    Silent,
    #[error("cannot reach the API server: {0}")]
    Unreachable(String),
    #[error("{0:#}")]
    Credentials(anyhow::Error),
}

impl From<kube::Error> for Failure {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) => Self::Refused(status),
            other => Self::Unreachable(anyhow::Error::new(other).root_cause().to_string()),
        }
    }
}

impl Failure {
    /// The HTTP status, if the server has answered.
    pub fn code(&self) -> Option<u16> {
        if let Self::Refused(status) = self { Some(status.code) } else { None }
    }

    /// Whether other requests would fail as well just now.
    pub fn is_general(&self) -> bool {
        self.code().is_none_or(|code| [401, 429, 503].contains(&code))
    }

    /// Whether the request was for a namespace that is deleted, or about to be.
    pub fn lacks_namespace(&self) -> bool {
        let Self::Refused(status) = self else { return false };
        status.details.as_ref().is_some_and(|details| {
            (status.code == 404 && details.kind == "namespaces")
                || details.causes.iter().any(|cause| cause.reason == "NamespaceTerminating")
        })
    }

    fn shortest_pause(&self, backoff: &mut Backoff) -> Duration {
        let asked = match self {
            Self::Refused(status) => status.details.as_ref().map_or(0, |it| it.retry_after_seconds),
            _ => 0,
        };
        backoff.next_pause().max(Duration::from_secs(asked.into()).min(LONGEST_POSTPONEMENT))
    }

    /// The pause before the next try, which differs between nodes.
    pub fn pause(&self, backoff: &mut Backoff) -> Duration {
        let pause = self.shortest_pause(backoff);
        pause + jitter(pause / 2)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn pauses_grow_to_a_limit_and_the_server_may_ask_for_up_to_a_minute() {
        let mut backoff = BACKOFF;
        let pauses = [(); 6].map(|()| Failure::Silent.shortest_pause(&mut backoff).as_secs());
        assert_eq!(pauses, [1, 2, 4, 8, 16, 16]);

        backoff.reset();
        let mut pause_if_asked = |seconds: u32| {
            let status = json!({"code": 429, "details": {"retryAfterSeconds": seconds}});
            let failure = Failure::Refused(serde_json::from_value(status).unwrap());
            failure.shortest_pause(&mut backoff).as_secs()
        };
        assert_eq!([7, 1, 3600].map(&mut pause_if_asked), [7, 2, 60]);
    }
}
